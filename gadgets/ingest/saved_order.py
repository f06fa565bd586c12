"""Put readouts back in order of time, if a converter has saved them sorted by their counters."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from gadgets.ingest.look_ahead import LookAhead
from gadgets.ingest.trajectories.table import is_matched_by_order
from gadgets.mrd.acquisition import DAY_MS, LINE, NAVIGATION, NOISE, PARTITION, Acquisition, CutOff
from nrmc_core.arrays import IntArray
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

_LONGEST_REPETITION_MS = 15.0
"""Readouts that follow each other so closely were acquired in turn. In a sorted file, a loop lies between them."""
_ENOUGH_IN_TURN = 512
"""So many such readouts show the order of acquisition. It is a judgement: more than a file's inner loop usually has,
and yet fewer than come before the first round of work during a scan."""
_MOST_RESTARTS = 2
"""A clock may step back so often in a scan that is in order, as it does at midnight or at an appended measurement."""
_LEAST_DISTINCT = 0.9
"""Stamps can order the readouts only if this share of them differ. Those that start again in each heartbeat do not."""


def in_order_of_time(
    acquisitions: Iterable[Acquisition], options: InputOptions, journal: Journal
) -> Iterator[Acquisition]:
    """Yield the readouts as they come, unless their time stamps clearly show another order.

    They are held for as long as they may be sorted by their counters. If the clock then steps back, all are held.
    """
    stream = LookAhead(acquisitions)
    with suppress(CutOff):  # It comes again, after the readouts before it.
        # The rows of a table may follow the order in which the readouts were saved.
        if _steps_back_while_sorted(stream.peek(), options.tick_ms) and not is_matched_by_order(options):
            deque(stream.peek(), maxlen=0)
            _sort(stream.held, options.tick_ms, journal)
    yield from stream.replay()


def _steps_back_while_sorted(readouts: Iterable[Acquisition], tick_ms: float) -> bool:
    """Only the imaging counts, since noise and navigators may have a clock of their own."""
    orders, in_turn = [(PARTITION, LINE), (LINE, PARTITION)], 0
    for earlier, later in pairwise(each.head for each in readouts if not each.has_flag(NOISE | NAVIGATION)):
        before, after = earlier["idx"], later["idx"]
        orders = [order for order in orders if [before[name] for name in order] <= [after[name] for name in order]]
        gap_ms = tick_ms * (int(later["acquisition_time_stamp"]) - int(earlier["acquisition_time_stamp"]))
        in_turn += 0 <= gap_ms <= _LONGEST_REPETITION_MS
        if not orders or before.tobytes() == after.tobytes() or in_turn == _ENOUGH_IN_TURN:
            return False
        if gap_ms < 0:
            return True
    return False


def _sort(readouts: deque[Acquisition], tick_ms: float, journal: Journal) -> None:
    saved = list(readouts)
    stamps = np.array([each.head["acquisition_time_stamp"] for each in saved], np.int64)
    flags = np.array([int(each.head["flags"]) & (NOISE | NAVIGATION) for each in saved])
    if (order := _order_of_time(stamps, flags, tick_ms)) is not None:
        journal.infer("readout_order", "by the time stamps, and not as saved")
        readouts.clear()
        readouts.extend(saved[row] for row in order.tolist())


def _order_of_time(stamps: IntArray, flags: IntArray, tick_ms: float) -> IntArray | None:
    """Return the rows [readout] in order of time, with the noise first. None if the stamps show no other order."""
    is_excited, day = flags & NOISE == 0, DAY_MS / tick_ms
    restarts = np.count_nonzero(np.diff(stamps[flags == 0]) < 0)
    if restarts <= _MOST_RESTARTS or len(np.unique(stamps[is_excited])) < _LEAST_DISTINCT * is_excited.sum():
        return None
    is_past_midnight = stamps < stamps[is_excited].max() - day / 2
    return np.argsort(np.where(is_excited, stamps + day * is_past_midnight, -1), kind="stable")
