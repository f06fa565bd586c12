"""The method once the scan has ended: estimate the motion, then solve for the image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.calibration.calibrate import Calibration
from nrmc_core.data.result import Breathing, Result
from nrmc_core.data.validation import checked_image
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.solve import Solution, solve, solve_by_stages
from nrmc_core.encoding.timing import Timing
from nrmc_core.motion.estimate import MotionEstimate, given_fields, no_motion, registered, translation
from nrmc_core.motion.fit import Fit
from nrmc_core.motion.registration import register_as_published
from nrmc_core.motion.selection import finest_voxel_mm, register, select_motion
from nrmc_core.motion.soft_gating import favouring_rest
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.options import AUTO
from nrmc_core.quality.diagnosis import (
    Doubts,
    report_convergence,
    report_folding,
    report_further_modes,
    report_selection,
    report_thin_bins,
)
from nrmc_core.quality.residuals import held_out_residuals
from nrmc_core.quality.verdict import judge
from nrmc_core.runtime import backend
from nrmc_core.runtime.cancel import CancelToken, cancellable_stage
from nrmc_core.runtime.device import Device
from nrmc_core.runtime.journal import Journal, SilentJournal
from nrmc_core.runtime.nonfatal import nonfatal
from nrmc_core.runtime.steps import Steps, Value, all_at_once
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import Settings, SolveOptions

PREVIEW_VOXELS = 2e6


@dataclass(frozen=True)
class FinishedScan:
    """What `Reconstruction.finish` leaves. Every image made from it shares its bins and its calibration."""

    problem: Problem
    calibration: Calibration
    breathing: Breathing | None
    """None if the motion was not tracked."""
    fields_mm: RealArray | None
    """The caller's own."""
    fit: Fit | None
    """What was found of the motion while the scan ran."""
    settings: Settings
    device: Device
    journal: Journal
    cancel: CancelToken
    doubts: Doubts = ()
    """Those that hold for every image."""
    is_still: bool = False
    """Whether breathing was looked for in the imaging data, and none was found."""

    def preview(self, most_voxels: float = PREVIEW_VOXELS) -> Result:
        """A quick translation-corrected image. A matrix over `most_voxels` is interpolated from one of so many."""
        # The steps of a plain threshold are shorter, so it takes two.
        options = replace(self.settings, iterations=1 if self.settings.wavelet_weight == AUTO else 2, wavelet_shifts=1)
        estimate, grid = self.estimate_motion("translation"), self.problem.grid

        def steps(problem: Problem) -> Steps[Solution]:
            coarse = problem
            if math.prod(grid.shape) > most_voxels:
                coarse = problem.coarsened((math.prod(grid.fov_mm) / most_voxels) ** (1 / 3))
            solution = yield from solve(coarse, estimate.states, options, check_last=False)
            return solution._replace(image=problem.model.upsample(solution.image))

        return self._result(estimate, "preview", steps)[0]

    def solve(self, motion: str | None = None, final: bool = True, estimate: MotionEstimate | None = None) -> Result:
        """With the settings' motion correction, or a lesser one. Nonrigid yields to translation if it is no better.

        Only a `final` image is judged, and has its corrections recorded. An `estimate` of that motion saves making one.
        """
        motion = motion or self.settings.motion
        estimate = estimate or self.estimate_motion(motion)
        found = self._verdict(estimate, motion) if final else ()
        result = self.solve_with(estimate, self.settings, f"{motion if self.breathing else 'none'} solve", final)
        return replace(result, doubts=found + result.doubts)

    @serial_blas
    def estimate_motion(self, motion: str) -> MotionEstimate:
        """For `motion`: none, translation or nonrigid."""
        breathing, settings = self.breathing, self.settings
        if motion == "none" or breathing is None:
            return no_motion(np.array(list(self.problem.data.readouts)))
        guided = settings.registration == "guided"
        if motion == "nonrigid" and self.fields_mm is not None:
            return given_fields(breathing, self.fields_mm, within_bin=guided)
        if motion == "translation" or breathing.bins.max() == 0:
            return translation(breathing)

        report_thin_bins(breathing, self.journal)
        if not guided:
            fields = self._stage(
                "registration", self.problem, lambda on: register_as_published(on, breathing, settings)
            )
            return registered(breathing, fields, within_bin=False)
        with self.journal.timed("registration"):
            centre = self.problem.coarsened(finest_voxel_mm(settings))
        start = self._stage("registration", centre, lambda on: register(on, breathing, settings, settings, self.fit))
        selection = self._stage(
            "refinement", centre, lambda on: select_motion(on, breathing, start, settings, settings)
        )
        if self.fit:
            self.journal.infer("head_start", {"beats": len(self.fit.beats), "held": start.holds})
        report_selection(selection.name, selection.held_out_residuals, self.journal)
        if settings.refines and settings.seeks_further_modes:
            report_further_modes(selection, breathing, self.journal)
        return selection.estimate

    def solve_with(self, estimate: MotionEstimate, options: SolveOptions, stage: str, final: bool = True) -> Result:
        """The image at full resolution, timed as `stage`."""
        heart = self.breathing.heart if self.breathing else None
        folded = report_folding(estimate.states, self.problem.grid.fov_mm, self.journal, heart)

        def steps(problem: Problem) -> Steps[Solution]:
            if (breathing := self.breathing) and breathing.self_navigated and estimate.motion != "none":
                problem = favouring_rest(problem, breathing)
            return (yield from solve_by_stages(problem, estimate.states, options, estimate.image))

        result, settled = self._result(estimate, stage, steps)
        if not settled:
            report_convergence(
                "uncorrected" if result.motion == "none" else result.motion, result.residuals, self.journal
            )
        image = self._corrected(result.image, self.journal if final else SilentJournal())
        return replace(result, image=image, doubts=result.doubts + folded)

    @serial_blas
    def _corrected(self, image: ComplexArray, journal: Journal) -> ComplexArray:
        if corrections := self.problem.model.corrections:
            with cancellable_stage("image corrections", self.journal, self.cancel):
                timing = Timing.of(self.problem.data)
                for correction in corrections:
                    corrected = correction.correct_image(image, timing, journal)
                    image = checked_image(corrected, image, type(correction).__name__)
        return image

    @serial_blas
    def _verdict(self, estimate: MotionEstimate, motion: str) -> Doubts:
        settings, journal, unmixing = self.settings, self.journal, self.calibration.coils.unmixing
        refined = motion == "nonrigid" and settings.refines and self.fields_mm is None and settings.bins > 1
        fully_corrected = refined if self.breathing else self.is_still
        with cancellable_stage("verdict", journal, self.cancel), nonfatal("Judging the image", journal):
            found = self.device.run(lambda place: held_out_residuals(self.problem.on(place), estimate.states, unmixing))
            if found is not None:
                return judge(found, self.calibration, self.breathing, fully_corrected, journal)
            journal.infer("unexplained", None)
        return ()

    @serial_blas
    def _result(
        self, estimate: MotionEstimate, stage: str, work: Callable[[Problem], Steps[Solution]]
    ) -> tuple[Result, bool]:
        """Also whether the solve had settled."""
        grid = self.problem.grid

        def to_host(problem: Problem) -> Steps[Solution]:
            solution = yield from work(problem)
            image = backend.to_host(solution.image)
            image *= resample_smooth(self.calibration.shading, grid.shape)
            if not math.isfinite(abs(image).max()):  # Within the stage, so that the CPU tries what a GPU has spoilt.
                raise FloatingPointError(f"The {stage} gave NaN or infinity.")
            return solution._replace(image=image)

        image, residuals, settled = self._stage(stage, self.problem, to_host)
        result = Result(image, grid, estimate.motion, self.breathing, estimate.registration, residuals, self.doubts)
        return result, settled

    def _stage(self, name: str, problem: Problem, work: Callable[[Problem], Steps[Value]]) -> Value:
        with cancellable_stage(name, self.journal, self.cancel) as progress:
            return all_at_once(self.device.steps(lambda place: work(problem.on(place))), progress)
