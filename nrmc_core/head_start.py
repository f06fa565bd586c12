"""The work that is done while the scan runs: rounds of binning, calibration, registration and refinement.

Each round takes the beats so far, and goes on from the fit of the one before. Its steps fall due with the count of
beats, never with the clock, so the image does not depend on the pace of the scan or of the machine. In a continuous
scan, each second of its time stamps counts as a beat.
"""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import Mask
from nrmc_core.calibration.calibrate import Calibration
from nrmc_core.calibration.coil_maps import calibration_grid
from nrmc_core.calibrator import Calibrator
from nrmc_core.data.scan import Readouts
from nrmc_core.data.thinning import with_fewer_readouts
from nrmc_core.motion.fit import Fit
from nrmc_core.motion.selection import finest_voxel_mm, register, select_motion
from nrmc_core.motion.self_navigation.navigate import NoTrace
from nrmc_core.motion.tracked import Tracked
from nrmc_core.runtime.backend import Place
from nrmc_core.runtime.journal import SilentJournal
from nrmc_core.runtime.steps import Steps
from nrmc_core.runtime.threads import serial_blas

FIRST_BEATS = 96
"""With fewer, k-space is too thin to fit, and the whole job is short."""
FEWEST_BEATS_PER_STEP = 1
GROWTH_PER_STEP = 0.005
"""A step costs more as the data grow, so it also waits for this share of the beats so far."""
GROWTH_PER_ROUND = 1.15
"""The least, for rounds that have few steps."""
FRESH_SHARE = 0.7
FRESH_COVERAGE = 0.98
"""A calibration is kept at the end if it has seen these shares of the beats in use, and of their k-space."""
MARGIN = 0.85
"""Density weights are too large at the edge of k-space, so they are found for voxels this much smaller."""

Snapshot = tuple[Tracked | None, dict[int, Readouts]]
"""The breathing so far, if the motion is tracked, and the readouts of the beats in use."""


class HeadStart:
    def __init__(self, calibrator: Calibrator, fits_motion: bool) -> None:
        """Unless it `fits_motion`, a round only corrects the readouts and calibrates."""
        self._calibrator, self._fits_motion = calibrator, fits_motion
        self.failures: list[str] = []
        """Why rounds were dropped. Later work makes up for one, though not to the last bit."""
        self._due: float = FIRST_BEATS
        self._round: Steps[None] | None = None
        self._round_began = 0.0
        self._calibration: tuple[Calibration, set[int], Mask] | None = None
        self._fit: tuple[Fit, Calibration] | None = None

    def is_due(self, beats: float) -> bool:
        return beats >= self._due

    @serial_blas
    def advance(self, beats: float, snapshot: Callable[[], Snapshot | None]) -> None:
        """Take one step. A round that fails costs only its head start: a lasting fault shows again at the end."""
        self._due = max(self._due, beats - 1) + FEWEST_BEATS_PER_STEP + GROWTH_PER_STEP * beats
        try:
            if self._round is None:
                self._round_began = beats
                self._round = self._one_round(snapshot())
            else:
                next(self._round)
        except Exception as error:
            if not isinstance(error, StopIteration):
                self.failures.append(f"From beat {self._round_began:.0f}: {type(error).__name__}: {error}"[:300])
            self._round, self._due = None, max(self._due, GROWTH_PER_ROUND * self._round_began)

    def stop(self) -> None:
        """Drop the round under way. What it has found so far stays."""
        if self._round is not None:
            self._round.close()
        self._round = None

    def release(self) -> None:
        self._calibration = self._fit = None

    def calibration_for(self, imaging: dict[int, Readouts]) -> Calibration | None:
        """The latest, if it has seen most of these beats, and nearly all of the k-space that they hold for it."""
        if self._calibration is None:
            return None
        calibration, beats, cells = self._calibration
        later = [part for beat, part in imaging.items() if beat not in beats]
        if len(later) > (1 - FRESH_SHARE) * len(imaging):
            return None
        return calibration if cells.sum() >= FRESH_COVERAGE * (cells | self._cells(later)).sum() else None

    def _cells(self, readouts: Iterable[Readouts]) -> Mask:
        """Which Nyquist cells of the coil maps' k-space hold a sample."""
        grid = calibration_grid(self._calibrator.setup.grid, self._calibrator.settings.coil_map_resolution_mm)
        cells = np.zeros(grid.shape, bool)
        for part in readouts:
            cycles = part.cycles_per_voxel(grid)[part.in_kspace_of(grid, ellipsoid=True)]
            cells[tuple(np.rint(cycles * grid.shape).astype(int).T)] = True
        return cells

    def fit_for(self, calibration: Calibration) -> Fit | None:
        """The latest, with its image as this `calibration` would give it."""
        if self._fit is None:
            return None
        fit, used = self._fit
        return fit if used is calibration else replace(fit, image=calibration.converted(fit.image, used))

    def _one_round(self, so_far: Snapshot | None) -> Steps[None]:
        calibrator, settings = self._calibrator, self._calibrator.settings
        if so_far is None:
            return
        tracked, imaging = so_far
        cells = self._cells(imaging.values())
        imaging = yield from calibrator.correct(with_fewer_readouts(imaging, calibrator.setup.grid), SilentJournal())
        calibration = calibrator.calibrate(imaging)
        self._calibration = calibration, set(imaging), cells
        if not self._fits_motion or tracked is None or not (tracked.guess or tracked.breathing.bins.any()):
            return
        yield 0
        voxel_mm, earlier = finest_voxel_mm(settings), self.fit_for(calibration)
        grid = calibrator.setup.grid.coarsened(MARGIN * voxel_mm)
        centre = calibrator.problem(imaging.items(), calibration, grid).coarsened(voxel_mm)
        del so_far, imaging
        yield 0

        def fit_motion(place: Place) -> Steps[None]:
            problem = centre.on(place)
            found = yield from tracked.navigated(problem, calibration.shading, SilentJournal())
            if isinstance(found, NoTrace) or not found.breathing.bins.any():
                return
            problem = problem.of_beats(found.breathing.in_use)
            breathing = yield from found.with_cones(problem)
            start = yield from register(problem, breathing, settings, settings, earlier)
            latest: deque[Fit] = deque(maxlen=1)
            try:
                yield from select_motion(problem, breathing, start, settings, settings, latest.append)
            finally:  # The round may be stopped after any step, and only then is its fit fetched.
                with suppress(RuntimeError):  # A GPU that has failed may not give it back. The earlier fit then stands.
                    if latest:
                        self._fit = latest.pop().on_host(), calibration

        yield from calibrator.device.steps(fit_motion)
