"""Put a file's readouts back in order of time, if a converter has saved them sorted by their counters."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import h5py
import numpy as np

from gadgets.mrd.acquisition import DAY_MS, NAVIGATION, NOISE, Acquisition
from gadgets.mrd.hdf5 import read_acquisitions
from nrmc_core.arrays import IntArray
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal

_PROBES = 64
"""So many readouts are looked at first. A stamp cannot be read without its samples, so reading all doubles the time."""
_MOST_RESTARTS = 2
"""A clock may step back so often in a file that is in order, as it does at midnight or at an appended measurement."""
_LEAST_DISTINCT = 0.9
"""Stamps can order the readouts only if this share of them differ. Those that start again in each heartbeat do not."""


def in_order_of_time(group: h5py.Group, tick_ms: float, journal: Journal) -> Iterator[Acquisition]:
    """Yield the group's readouts: as they were saved, unless their time stamps clearly show another order."""
    order, count = None, len(group["data"])
    if group["data"].ndim == 1 and count > _PROBES:
        # They are drawn at random, since even steps could fall in with the loops of the saved order.
        probes = np.sort(np.random.default_rng(0).choice(count, _PROBES, replace=False))
        with suppress(InputError):  # Damage is reported where the reading meets it, after the readouts before it.
            if _is_shuffled(*_stamps_and_flags(read_acquisitions(group, probes))):
                order = _order_of_time(*_stamps_and_flags(read_acquisitions(group)), tick_ms)
    if order is not None:
        journal.infer("readout_order", "by the time stamps, and not as saved")
    yield from read_acquisitions(group, order)


def _stamps_and_flags(readouts: Iterable[Acquisition]) -> tuple[IntArray, IntArray]:
    rows = [(each.head["acquisition_time_stamp"], int(each.head["flags"]) & (NOISE | NAVIGATION)) for each in readouts]
    stamps, flags = np.array(rows, np.int64).T
    return stamps, flags


def _is_shuffled(stamps: IntArray, flags: IntArray) -> bool:
    """Only the imaging counts, since noise and navigators may have a clock of their own."""
    return bool(np.count_nonzero(np.diff(stamps[flags == 0]) < 0) > _MOST_RESTARTS)


def _order_of_time(stamps: IntArray, flags: IntArray, tick_ms: float) -> IntArray | None:
    """Return the rows [readout] in order of time, with the noise first. None if the stamps cannot tell."""
    is_excited, day = flags & NOISE == 0, DAY_MS / tick_ms
    if len(np.unique(stamps[is_excited])) < _LEAST_DISTINCT * is_excited.sum():
        return None
    is_past_midnight = stamps < stamps[is_excited].max() - day / 2
    return np.argsort(np.where(is_excited, stamps + day * is_past_midnight, -1), kind="stable")
