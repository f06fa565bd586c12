"""The method, top to bottom."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import Array
from nrmc_core.calibration.calibrate import calibrate
from nrmc_core.device import Device, require_device
from nrmc_core.diagnosis import check_bins, check_breathing, check_convergence, check_folding
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.measurements import Measurements, State
from nrmc_core.memory import check_memory
from nrmc_core.motion import states
from nrmc_core.motion.breathing import settle_breathing
from nrmc_core.motion.correction import Correction, best_correction, given_correction
from nrmc_core.motion.registration import register_as_published, register_guided
from nrmc_core.motion.tracking import TrackedBeat, track_scan
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.result import Breathing, Result
from nrmc_core.scan import Grid, Scan
from nrmc_core.settings import Settings
from nrmc_core.threads import serial_blas
from nrmc_core.validation import check_scan

PREVIEW_ITERATIONS = 2


def reconstruct(
    scan: Scan,
    settings: Settings | None = None,
    *,
    journal: Journal | None = None,
    coil_maps: Array | None = None,
    fields_mm: Array | None = None,
) -> Result:
    """The whole method on a scan in memory. Pass a `journal` to collect warnings and stage times.

    `coil_maps` [coil, slice, phase, read] and `fields_mm` [bin, 3, slice, phase, read], each on any matrix over the
    scan's field of view, take the place of the estimated ones.
    """
    settings, journal = settings or Settings(), journal or Journal()
    if fields_mm is not None and settings.motion != "nonrigid":
        raise InputError(f"Fields were given, but motion is {settings.motion}. Set it to nonrigid.")
    check_memory(scan.grid, check_scan(scan), settings)
    require_device(settings.device)
    beats = track_scan(scan, settings, journal)
    steps = Reconstruction(scan.grid, scan.inav_grid, scan.noise, beats, settings, journal, coil_maps, fields_mm)
    return steps.solve(settings.motion)


@dataclass
class Reconstruction:
    """What happens once the scan has ended. Each step is done when first needed, and shared between images."""

    grid: Grid
    inav_grid: Grid | None
    noise: Array | None
    beats: Sequence[TrackedBeat]
    settings: Settings
    journal: Journal
    coil_maps: Array | None = None
    fields_mm: Array | None = None

    def __post_init__(self) -> None:
        self._device = Device(self.settings.device, self.journal)

    def preview(self) -> Result:
        """A quick translation-corrected image."""
        return self.solved("preview", self.correction("translation"), PREVIEW_ITERATIONS)

    def solve(self, motion: str) -> Result:
        """The image with no, translation or nonrigid correction. The last yields to translation if no better."""
        result = self.solved(f"{motion} solve", self.correction(motion), self.settings.iterations)
        check_convergence("uncorrected" if motion == "none" else result.motion, result.residuals, self.journal)
        return result

    @cached_property
    def _breathing(self) -> Breathing:
        with self.journal.stage("binning"):
            breathing = settle_breathing(self.beats, self.inav_grid, self.settings, self.journal)
            check_breathing(breathing, self.journal)
        return breathing

    @cached_property
    def _calibrated(self) -> tuple[Measurements, Array]:
        kept = np.ones(len(self.beats), bool) if self.settings.motion == "none" else self._breathing.bins >= 0
        imaging = {index: beat.imaging for index, beat in enumerate(self.beats) if beat.imaging and kept[index]}
        with self.journal.stage("coil maps"):
            readouts, maps, shading = calibrate(
                imaging, self.grid, self.noise, self.coil_maps, self.settings, self.journal
            )
        with self.journal.stage("density weights"):
            return Measurements.weighted(self.grid, readouts, maps, self.settings), shading

    @serial_blas
    def correction(self, motion: str) -> Correction:
        """The states, with their shifts and fields, for `motion`: none, translation or nonrigid."""
        journal, (measurements, _) = self.journal, self._calibrated
        if motion == "none":
            beats = np.array(list(measurements.readouts))
            return Correction(motion, [State(beats, np.zeros((len(beats), 3)))])
        breathing, guided = self._breathing, self.settings.registration == "guided"
        if motion == "nonrigid" and self.fields_mm is not None:
            return given_correction(breathing, self.fields_mm, within_bin=guided)
        if motion == "translation" or breathing.bins.max() == 0:
            return Correction("translation", states.translated(breathing))

        check_bins(breathing, journal)
        with journal.stage("registration"):
            register = register_guided if guided else register_as_published
            progress = partial(journal.progress, "registration")
            registration = self._device.run(lambda placed: register(placed, breathing, progress), measurements)
        if not guided:
            return Correction(motion, states.by_bin(breathing, registration.fields_mm, within_bin=False), registration)
        with journal.stage("refinement"):
            progress = partial(journal.progress, "refinement")
            return self._device.run(
                lambda placed: best_correction(placed, breathing, registration, journal, progress), measurements
            )

    @serial_blas
    def solved(self, stage: str, correction: Correction, iterations: int) -> Result:
        """The image at full resolution under `correction`, timed as `stage`."""
        measurements, shading = self._calibrated
        residuals: list[float] = []

        def on_step(residual: float) -> None:
            residuals.append(residual)
            self.journal.progress(stage, len(residuals) / iterations)

        def solve(placed: Measurements) -> Array:
            residuals.clear()
            start = None if correction.image is None else placed.carried_over(correction.image)
            return backend.to_host(placed.solve(correction.states, iterations, start, on_step))

        with self.journal.stage(stage):
            check_folding(correction.states, self.grid.fov_mm, self.journal)
            image = self._device.run(solve, measurements)
            image *= resample_smooth(shading, self.grid.shape)
        if not math.isfinite(abs(image).max()):
            raise FloatingPointError(f"The {stage} gave NaN or infinity.")
        breathing = None if self.settings.motion == "none" else self._breathing
        return Result(image, self.grid, correction.motion, breathing, correction.registration, residuals)
