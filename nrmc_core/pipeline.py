"""The method, top to bottom."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from nrmc_core import backend
from nrmc_core.calibration.coil_maps import estimate_coil_maps, maps_on
from nrmc_core.calibration.coils import fit_virtual_coils
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.measurements import Measurements, State
from nrmc_core.motion.breathing import settle_breathing
from nrmc_core.motion.registration import bin_states, register_as_published, register_guided
from nrmc_core.motion.tracking import TrackedBeat, Tracker
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.result import Breathing, Registration, Result
from nrmc_core.scan import Array, Grid, Scan
from nrmc_core.settings import Settings
from nrmc_core.threads import serial_blas

PREVIEW_ITERATIONS = 2


def reconstruct(scan: Scan, settings: Settings | None = None, *, journal: Journal | None = None) -> Result:
    """The whole method on a scan in memory. Pass a `journal` to collect warnings and stage times."""
    settings, journal = settings or Settings(), journal or Journal()
    tracker = Tracker(scan.inav_grid, scan.noise, settings, journal)
    beats = [tracked for beat in scan.beats for tracked in tracker.add(beat)] + tracker.flush()
    return Reconstruction(scan.grid, scan.inav_grid, scan.noise, beats, settings, journal).solve(settings.motion)


class Reconstruction:
    """What happens once the scan has ended. Each step is done when first needed, and shared between images."""

    def __init__(
        self,
        grid: Grid,
        inav_grid: Grid | None,
        noise: Array | None,
        beats: Sequence[TrackedBeat],
        settings: Settings,
        journal: Journal,
    ) -> None:
        self._grid, self._inav_grid, self._noise, self._beats = grid, inav_grid, noise, beats
        self._settings, self._journal = settings, journal
        if settings.device == "cuda":
            raise InputError("No GPU can be used. Choose --device cpu.")

    @serial_blas
    def preview(self) -> Result:
        """A quick translation-corrected image."""
        return self._solved("preview", "translation", self._rigid_states("translation"), PREVIEW_ITERATIONS)

    @serial_blas
    def solve(self, motion: str) -> Result:
        """The image with no, translation or nonrigid correction."""
        if motion != "nonrigid":
            return self._solved(f"{motion} solve", motion, self._rigid_states(motion), self._settings.iterations)
        registration = self._registration
        within_bin = self._settings.registration == "guided"
        states = bin_states(self._breathing, within_bin, registration.fields_mm)
        return self._solved("nonrigid solve", motion, states, self._settings.iterations, registration)

    @cached_property
    def _breathing(self) -> Breathing:
        with self._journal.stage("binning"):
            return settle_breathing(self._beats, self._inav_grid, self._settings, self._journal)

    @cached_property
    def _calibrated(self) -> tuple[Measurements, Array]:
        """The data in virtual coils, with maps and weights; and the factor that undoes the virtual coils' shading."""
        settings, grid = self._settings, self._grid
        kept = np.ones(len(self._beats), bool) if settings.motion == "none" else self._breathing.bins >= 0
        imaging = {index: beat.imaging for index, beat in enumerate(self._beats) if beat.imaging and kept[index]}
        if not imaging:
            raise InputError("The scan has no imaging readouts.")
        with self._journal.stage("coil maps"):
            coils = fit_virtual_coils(list(imaging.values()), self._noise, settings.virtual_coils)
            self._journal.infer("virtual_coils", {"count": len(coils.matrix), "energy": round(coils.energy_kept, 4)})
            readouts = {index: coils.apply(part.within(grid)) for index, part in imaging.items()}
            coarse_maps = estimate_coil_maps(list(readouts.values()), grid, settings.coil_map_resolution_mm)
            maps = maps_on(coarse_maps, grid.shape)
        with self._journal.stage("density weights"):
            return Measurements.weighted(grid, readouts, maps, settings), coils.shading(coarse_maps)

    @cached_property
    def _registration(self) -> Registration:
        register = register_guided if self._settings.registration == "guided" else register_as_published
        measurements, _ = self._calibrated
        with self._journal.stage("registration"):
            return register(measurements, self._breathing, partial(self._journal.progress, "registration"))

    def _rigid_states(self, motion: str) -> list[State]:
        beats = np.array(list(self._calibrated[0].readouts))
        return [State(beats, np.zeros((len(beats), 3)) if motion == "none" else self._breathing.shifts_mm[beats])]

    def _solved(
        self, stage: str, motion: str, states: list[State], iterations: int, registration: Registration | None = None
    ) -> Result:
        measurements, shading = self._calibrated
        residuals: list[float] = []

        def on_step(residual: float) -> None:
            residuals.append(residual)
            self._journal.progress(stage, len(residuals) / iterations)

        with self._journal.stage(stage):
            image = backend.to_host(measurements.solve(states, iterations, on_step=on_step))
            image *= resample_smooth(shading, self._grid.shape)
        if not math.isfinite(abs(image).max()):
            raise FloatingPointError(f"The {stage} gave NaN or infinity.")
        breathing = None if self._settings.motion == "none" else self._breathing
        return Result(image, self._grid, motion, breathing, registration, residuals)
