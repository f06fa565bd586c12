"""Lay a block of readouts end to end, leaving out what cannot be used and refusing what cannot be mixed."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np

from gadgets.ingest.axes import ColumnAxes
from gadgets.ingest.grids import Grids
from gadgets.ingest.reversal import Reversal
from gadgets.ingest.roles import Role
from gadgets.ingest.trajectories.source import TrajectorySource
from gadgets.mrd.acquisition import COUNTERS, LABEL_COUNTERS, PARTITION, Acquisition
from gadgets.mrd.header import Encoding
from nrmc_core.arrays import Array, ComplexArray, IntArray, Mask, RealArray
from nrmc_core.data.scan import LABELS
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

ALL_ZERO = "all data zero"
NOT_FINITE = "NaN or infinite values"


@dataclass(frozen=True)
class Block:
    """Like `Readouts`, but with the trajectory still in the scan's own unit."""

    data: ComplexArray
    """[coil, sample] complex64."""
    trajectory: RealArray
    """[sample, 3] float32, ordered (slice, phase, read)."""
    columns: int
    """How many of the three were given."""
    lengths: IntArray
    """[readout] its samples."""
    partitions: IntArray
    """[readout] the counter that may hold kz. Some writers count from below zero."""
    sample_times_s: RealArray | None
    """[sample] since its readout began."""
    start_times_s: RealArray | None
    """[readout] since the beat began."""
    labels: Array
    """[readout] as `Readouts` has them."""
    head: Any
    """Of the first readout."""


class BlockBuilder:
    """Builds the blocks of one scan, which must come in order."""

    def __init__(
        self,
        grids: Grids,
        sources: Mapping[Role, TrajectorySource],
        options: InputOptions,
        left_out: Counter[str],
        journal: Journal,
    ) -> None:
        self._grids, self._sources, self._left_out = grids, sources, left_out
        self._places = ColumnAxes.of(options).places
        self._partition = options.kz_from if options.kz_from in COUNTERS else PARTITION
        self._reversals = {role: Reversal(options.reversed_readouts, role.value, journal) for role in Role}
        self._coils: int | None = None
        self._broken_coils: IntArray | None = None

    def build(self, role: Role, readouts: list[Acquisition]) -> Block | None:
        """None if nothing usable is left."""
        if not readouts:
            return None
        self._refuse_change_of_coils(readouts)
        readouts = self._sources[role].line_up(role, readouts, self._left_out)
        if not readouts:
            return None
        trajectories = self._sources[role].look_up(role, readouts)
        readouts = self._reversals[role].apply(readouts, trajectories)
        parts = [each.data[:, each.kept] for each in readouts]
        data = np.concatenate(parts, axis=1)
        self._silence_broken_coils(data)
        if not data.any():
            self._left_out[ALL_ZERO] += len(readouts)
            return None
        lengths = np.array([part.shape[1] for part in parts])
        columns = min(3, *(each.shape[1] for each in trajectories))
        if role is Role.IMAGING and columns < 2:
            _refuse_no_trajectory(self._grids.imaging(readouts[0].head), int(readouts[0].head["measurement_uid"]))
        trajectory = np.zeros((data.shape[1], 3), np.float32)
        trajectory[:, self._places[:columns]] = np.concatenate([each[:, :columns] for each in trajectories])

        good = np.ones(len(lengths), bool)
        for reason, faulty in _faults(data, trajectory, lengths).items():
            # An iNAV is of use only whole.
            lost = good & (faulty if role is Role.IMAGING else faulty.any())
            if lost.any():
                self._left_out[reason] += int(lost.sum())
                good &= ~lost
        if not good.any():
            return None
        if not good.all():
            samples = np.repeat(good, lengths)
            data, trajectory, lengths = data.compress(samples, axis=1), trajectory[samples], lengths[good]
        kept = list(compress(readouts, good))
        partitions = np.array([each.head["idx"][self._partition] for each in kept]).astype(np.int16).astype(np.intp)
        times_s = _sample_times_s(kept), _start_times_s(kept)
        return Block(data, trajectory, columns, lengths, partitions, *times_s, _labels(kept), readouts[0].head)

    def _refuse_change_of_coils(self, readouts: list[Acquisition]) -> None:
        self._coils = self._coils or len(readouts[0].data)
        for each in readouts:
            if len(each.data) != self._coils:
                raise InputError(
                    f"The number of coils changes from {self._coils} to {len(each.data)} within the scan. "
                    "Convert one measurement, acquired with one set of coils."
                )

    def _silence_broken_coils(self, data: ComplexArray) -> None:
        """A coil that gives only NaN from the start is dead, and must not cost every readout."""
        if self._broken_coils is None and (finite := np.isfinite(data).any(axis=1)).any():
            self._broken_coils = np.flatnonzero(~finite)
        if self._broken_coils is not None:
            data[self._broken_coils] = 0


def _labels(readouts: list[Acquisition]) -> Array:
    counters = list(LABEL_COUNTERS.values())
    return np.array([each.head["idx"][counters].item() for each in readouts], LABELS)


def _sample_times_s(readouts: list[Acquisition]) -> RealArray | None:
    """None unless every readout states its dwell time."""
    spans = tuple((each.kept.start, each.kept.stop, float(each.head["sample_time_us"])) for each in readouts)
    return _evenly_spaced_s(spans) if all(0 < dwell_us < math.inf for *_, dwell_us in spans) else None


@lru_cache(maxsize=4)
def _evenly_spaced_s(spans: tuple[tuple[int, int, float], ...]) -> RealArray:
    """For each readout's first sample, end and dwell time in us. Blocks are mostly alike, and then share the array."""
    times_s = np.concatenate([np.arange(start, stop) * dwell_us / 1e6 for start, stop, dwell_us in spans])
    shared: RealArray = times_s.astype(np.float32)
    shared.flags.writeable = False
    return shared


def _start_times_s(readouts: list[Acquisition]) -> RealArray | None:
    """None without time stamps, and for stamps that stand still through the block."""
    times_s = [each.time_in_beat_s for each in readouts]
    stand_still = len(times_s) > 1 and len(set(times_s)) == 1
    return None if None in times_s or stand_still else np.array(times_s, np.float32)


def _faults(data: ComplexArray, trajectory: RealArray, lengths: IntArray) -> dict[str, Mask]:
    """[readout] whether each has the fault. Zeros in every coil stand for a readout that was never measured."""
    starts, floats = np.cumsum(lengths) - lengths, data.view(np.float32)
    faults = {ALL_ZERO: ~np.logical_or.reduceat((floats != 0).any(axis=0), 2 * starts)}
    if not (np.isfinite(floats).all() and np.isfinite(trajectory).all()):
        finite = np.isfinite(data).all(axis=0) & np.isfinite(trajectory).all(axis=1)
        faults[NOT_FINITE] = ~np.logical_and.reduceat(finite, starts)
    return faults


def _refuse_no_trajectory(encoding: Encoding, uid: int) -> None:
    prescan = f" If measurement_uid {uid} is only a prescan, choose the scan with pick." * bool(uid)
    remedy = "the scan's Pulseq file with --sequence, or the trajectory with --set trajectory_file=FILE"
    if encoding.trajectory == "cartesian":
        raise InputError(
            "The scan is Cartesian and carries no trajectory. Use a Cartesian reconstruction or, if the header's "
            f"word is wrong, give {remedy}.{prescan}"
        )
    raise InputError(f"The imaging readouts carry no trajectory. Give {remedy}.{prescan}")
