"""The method once the scan has ended: estimate the motion, then solve for the image."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.cancel import CancelToken, cancellable_stage
from nrmc_core.device import Device
from nrmc_core.diagnosis import report_convergence, report_folding, report_selection, report_thin_bins
from nrmc_core.encoding.problem import Problem
from nrmc_core.journal import Journal
from nrmc_core.motion.estimate import MotionEstimate, given_fields, no_motion, registered, translation
from nrmc_core.motion.registration import register_as_published, register_guided
from nrmc_core.motion.selection import select_motion
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.result import Breathing, Result
from nrmc_core.settings import Settings, SolveOptions
from nrmc_core.solve import solve_image
from nrmc_core.threads import serial_blas

PREVIEW_ITERATIONS = 2


@dataclass(frozen=True)
class FinishedScan:
    """What `Reconstruction.finish` leaves. Every image made from it shares its bins and its calibration."""

    problem: Problem
    shading: RealArray
    """[slice, phase, read] on any matrix: the factor that returns an image to the real coils' shading."""
    breathing: Breathing | None
    """None if the motion was not tracked."""
    fields_mm: RealArray | None
    """The caller's own."""
    settings: Settings
    device: Device
    journal: Journal
    cancel: CancelToken

    def preview(self) -> Result:
        """A quick translation-corrected image."""
        options = replace(self.settings, iterations=PREVIEW_ITERATIONS)
        return self.solve_with(self.estimate_motion("translation"), options, "preview")

    def solve(self, motion: str | None = None) -> Result:
        """With the settings' motion correction, or a lesser one. Nonrigid yields to translation if it is no better."""
        motion = motion or self.settings.motion
        result = self.solve_with(self.estimate_motion(motion), self.settings, f"{motion} solve")
        report_convergence("uncorrected" if motion == "none" else result.motion, result.residuals, self.journal)
        return result

    @serial_blas
    def estimate_motion(self, motion: str) -> MotionEstimate:
        """For `motion`: none, translation or nonrigid."""
        breathing, settings, journal = self.breathing, self.settings, self.journal
        if motion == "none" or breathing is None:
            return no_motion(np.array(list(self.problem.data.readouts)))
        guided = settings.registration == "guided"
        if motion == "nonrigid" and self.fields_mm is not None:
            return given_fields(breathing, self.fields_mm, within_bin=guided)
        if motion == "translation" or breathing.bins.max() == 0:
            return translation(breathing)

        report_thin_bins(breathing, journal)
        register = register_guided if guided else register_as_published
        with cancellable_stage("registration", journal, self.cancel) as progress:
            fields = self.device.run(lambda problem: register(problem, breathing, settings, progress), self.problem)
        if not guided:
            return registered(breathing, fields, within_bin=False)
        with cancellable_stage("refinement", journal, self.cancel) as progress:
            selection = self.device.run(
                lambda problem: select_motion(problem, breathing, fields, settings, settings.wavelet_weight, progress),
                self.problem,
            )
            report_selection(selection.name, selection.held_out_residuals, journal)
        return selection.estimate

    @serial_blas
    def solve_with(self, estimate: MotionEstimate, options: SolveOptions, stage: str) -> Result:
        """The image at full resolution, timed as `stage`."""
        grid = self.problem.grid
        residuals: list[float] = []

        def on_step(residual: float) -> None:
            residuals.append(residual)
            progress(len(residuals) / options.iterations)

        def solve(problem: Problem) -> ComplexArray:
            residuals.clear()
            start = None if estimate.image is None else problem.model.upsample(estimate.image)
            return backend.to_host(solve_image(problem, estimate.states, options, start, on_step))

        with cancellable_stage(stage, self.journal, self.cancel) as progress:
            report_folding(estimate.states, grid.fov_mm, self.journal)
            image = self.device.run(solve, self.problem)
            image *= resample_smooth(self.shading, grid.shape)
        if not math.isfinite(abs(image).max()):
            raise FloatingPointError(f"The {stage} gave NaN or infinity.")
        return Result(image, grid, estimate.motion, self.breathing, estimate.registration, residuals)
