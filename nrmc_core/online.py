"""When to estimate: in rounds while the scan runs, so that little is left to do when it ends.

A round calls `pipeline.estimate` on the beats so far, with the last estimate. Its steps fall due with the count of
beats, never with the clock, so the image does not depend on the pace of the scan or of the machine. In a continuous
scan, each second of its time stamps counts as a beat.
"""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nrmc_core import paper, pipeline
from nrmc_core.arrays import Mask
from nrmc_core.calibration.coil_maps import calibration_grid
from nrmc_core.data.scan import Grid, Readouts, Recording
from nrmc_core.data.thinning import with_fewer_readouts
from nrmc_core.motion.buffer import BinBuffer, BinnedScan
from nrmc_core.pipeline import Estimate
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.threads import serial_blas


@dataclass(frozen=True)
class Schedule:
    """When the steps of the rounds fall due, and when their work is recent enough to keep."""

    first_beat: float = 96
    """With fewer beats, k-space is too thin to fit, and the whole job is short anyway."""
    beats_per_step: float = 1
    growth_per_step: float = 0.005
    """A step costs more as the data grow, so it also waits for this share of the beats so far: 3 beats near the end of
    the paper's scan."""
    growth_per_round: float = 1.15
    """The least growth of the scan from one round to the next, for rounds that have few steps."""
    recent_share: float = 0.7
    recent_coverage: float = 0.98
    """A round's imperfections and coil maps are kept at the end if it saw these shares of the beats in use, and of
    their k-space. The second guards against an order of readouts that fills k-space from one side."""


class _Seen(NamedTuple):
    """What the readouts of a round held for the coil maps."""

    beats: frozenset[int]
    grid: Grid
    cells: Mask
    """[slice, phase, read] which Nyquist cells of the maps' k-space had a sample."""

    @staticmethod
    def of(imaging: Mapping[int, Readouts], grid: Grid) -> "_Seen":
        return _Seen(frozenset(imaging), grid, _cells(imaging.values(), grid))

    def covers(self, imaging: Mapping[int, Readouts], schedule: Schedule) -> bool:
        later = [part for beat, part in imaging.items() if beat not in self.beats]
        if len(later) > (1 - schedule.recent_share) * len(imaging):
            return False
        return bool(self.cells.sum() >= schedule.recent_coverage * (self.cells | _cells(later, self.grid)).sum())


class Online:
    """Estimates one scan. Call `advance` after each beat, then `finish` once, and `close` it in any case."""

    def __init__(self, buffer: BinBuffer, run: Run, schedule: Schedule | None = None) -> None:
        self._buffer, self._run, self._schedule = buffer, run, schedule or Schedule()
        self._is_paper = run.settings.registration == "paper"
        self._due = np.inf if self._is_paper else self._schedule.first_beat
        self._round: Generator[None, None, None] | None = None
        self._round_began = 0.0
        self._last: tuple[Estimate, _Seen] | None = None
        self._failures: list[str] = []

    def advance(self) -> None:
        """Take a step if one is due. A round that fails costs only its work: a lasting fault shows again at the end."""
        buffer, schedule = self._buffer, self._schedule
        beats = buffer.duration_s if buffer.setup.continuous else buffer.beat_count
        if beats < self._due:
            return
        self._due = max(self._due, beats - 1) + schedule.beats_per_step + schedule.growth_per_step * beats
        try:
            with serial_blas, self._run.journal.timed("head start"):
                if self._round is None:
                    self._round_began, self._round = beats, self._one_round(buffer.contents())
                else:
                    next(self._round)
        except Exception as error:
            if not isinstance(error, StopIteration):
                self._failures.append(f"From beat {self._round_began:.0f}: {type(error).__name__}: {error}"[:300])
            self._round, self._due = None, max(self._due, schedule.growth_per_round * self._round_began)

    def close(self) -> None:
        """Drop the round under way, and free its memory. What it has found so far stays."""
        if self._round is not None:
            self._round.close()
        self._round = None

    def finish(self, recordings: Sequence[Recording]) -> Iterator[Estimate]:
        """The scan has ended. Yields each estimate from which an image can be solved; the last is the best."""
        self.close()
        if self._failures:
            self._buffer.journal.infer("rounds_dropped", self._failures)
        with serial_blas, closing(self._final_estimation(self._buffer.close(recordings))) as estimates:
            yield from (each for each in estimates if each and each.motion)

    def _final_estimation(self, scan: BinnedScan) -> pipeline.Estimating:
        if self._is_paper:
            return paper.estimate(scan, self._run)
        last, self._last = self._last, None
        previous = last and replace(last[0], is_recent=last[1].covers(scan.imaging, self._schedule))
        return pipeline.estimate(scan, previous, self._run)

    def _one_round(self, scan: BinnedScan | None) -> Generator[None, None, None]:
        if scan is None:
            return
        settings, grid, latest = self._run.settings, scan.setup.grid, None
        refines = settings.motion == "nonrigid" and settings.refinement_steps and self._run.given.fields_mm is None
        seen = _Seen.of(scan.imaging, calibration_grid(grid, settings.coil_map_resolution_mm))
        scan = replace(scan, imaging=with_fewer_readouts(scan.imaging, grid))
        estimates = pipeline.estimate(scan, self._last and self._last[0], self._run)
        try:
            for found in estimates:
                latest = found or latest
                if latest and not refines:  # Then only the imperfections and the coil maps can be found early.
                    return
                if found is None:
                    yield
        finally:
            # The round may be stopped after any step, and only then is its fit fetched. A GPU that has failed may not
            # give it back, and the estimate before then stands.
            with closing(estimates), suppress(RuntimeError):
                if latest:
                    self._last = replace(latest, problem=None, fit=latest.fit and latest.fit.on_host()), seen


def _cells(readouts: Iterable[Readouts], grid: Grid) -> Mask:
    cells = np.zeros(grid.shape, bool)
    for part in readouts:
        cycles = part.cycles_per_voxel(grid)[part.in_kspace_of(grid, ellipsoid=True)]
        cells[tuple(np.rint(cycles * grid.shape).astype(int).T)] = True
    return cells
