"""The whole method, from top to bottom: `estimate` all that is unknown besides the image, then `solve` for it.

The image x minimises

    sum over states j of | W_j^(1/2) (F_j S G_j T_j x - y_j) |^2 / 2  +  lambda | wavelet(x) |_1

where y_j are the corrected data of one breathing state, T_j and G_j its warp and gain, S the coil maps, F_j the NUFFT
and W_j the density weights. docs/method.md explains each.
"""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.calibration.calibrate import Calibration, calibrate
from nrmc_core.corrections.image import corrected_image
from nrmc_core.corrections.readouts import Imperfections, find_and_remove
from nrmc_core.data.fingerprint import Fingerprint
from nrmc_core.data.result import Breathing, Result
from nrmc_core.data.scan import Readouts, Scan
from nrmc_core.data.thinning import with_fewer_readouts
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.model import EncodingModel
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.solve import Solution, solve_by_stages, solve_quickly
from nrmc_core.errors import InputError
from nrmc_core.motion.buffer import BinnedScan
from nrmc_core.motion.correction import MotionCorrection, given_fields, no_motion, translation
from nrmc_core.motion.model import Fit
from nrmc_core.motion.selection import finest_voxel_mm, refinement, register, select_motion
from nrmc_core.motion.self_navigation.navigate import NoTrace, self_navigate
from nrmc_core.motion.self_tracking import self_track
from nrmc_core.motion.soft_gating import soft_gated
from nrmc_core.motion.source import Trace
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.quality import diagnosis
from nrmc_core.quality.residuals import held_out_residuals
from nrmc_core.quality.verdict import judge
from nrmc_core.quality.warnings import Code, Mark, messages_that_mark
from nrmc_core.runtime import backend
from nrmc_core.runtime.journal import Journal, JournalSection, SilentJournal, nonfatal
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.steps import Steps, all_at_once
from nrmc_core.runtime.threads import serial_blas

EDGE_MARGIN = 0.85
"""Density weights are too large at the edge of k-space, so a coarse problem's are found on a finer grid."""
PREVIEW_VOXELS = 2e6
"""A preview is solved on at most so many voxels: a third of the paper's matrix, or voxels of 1.8 mm there."""


@dataclass(frozen=True)
class Estimate:
    """All that has been found out about a scan, besides its image. Each stage adds to it."""

    setup: Scan
    """The scan without its beats."""
    fingerprint: Fingerprint
    """Of the readouts that it was made from."""
    journal: Journal
    """What the stages reported."""
    imperfections: Imperfections
    calibration: Calibration
    fit: Fit | None = None
    """The motion model, as far as it has been refined."""
    trace_changes_mm: Mapping[int, RealArray] = field(default_factory=dict)
    """By beat: [3] what self-tracking added to the motion source's shift."""
    is_recent: bool = False
    """Whether it has seen so much of the scan that the next estimate can keep its imperfections and coil maps."""
    breathing: Breathing | None = None
    """None if the motion is not tracked."""
    problem: Problem | None = None
    """The corrected data, with their weights and coil maps. With it, and with `motion`, an image can be solved."""
    motion: MotionCorrection | None = None
    leaves_no_breathing: bool = False
    """Whether the fields were refined, or the subject lay still. The verdict is then stricter."""

    @property
    def solvable(self) -> tuple[Problem, MotionCorrection]:
        """Its `problem` and its `motion`. Raises LookupError for an estimate that has not come so far."""
        if self.problem is None or self.motion is None:
            raise LookupError("The estimate is not yet complete enough for an image.")
        return self.problem, self.motion

    def with_rigid_motion(self, kind: str = "translation") -> "Estimate":
        """The same estimate with a lesser correction: translation, if the breathing is known, or none."""
        beats = np.array(list(self.solvable[0].data.readouts))
        motion = translation(self.breathing) if self.breathing and kind == "translation" else no_motion(beats)
        return replace(self, motion=motion, leaves_no_breathing=self.leaves_no_breathing and not self.breathing)


Estimating: TypeAlias = Generator[Estimate | None, None, None]
"""Yields the estimate each time that it has improved, and None after each step of work, where it can be paused."""


def estimate(scan: BinnedScan, previous: Estimate | None, run: Run) -> Estimating:
    """The stages of estimation, for the beats so far or for the whole scan. Each goes on from the `previous` estimate.

    The scan's readouts are used up: they move into the estimate's problem, so that they need not be held twice.
    """
    run, setup, settings = replace(run, journal=scan.journal), scan.setup, run.settings
    journal, is_recent = run.journal, previous is not None and previous.is_recent
    fingerprint = Fingerprint.of(setup.grid, len(scan.times_s), scan.imaging)
    if scan.breathing:
        diagnosis.report_tracking(scan.breathing, journal)

    # 1. Remove the scanner's imperfections from the readouts.
    known = previous.imperfections if previous else scan.imperfections
    imperfections = yield from run.steps(
        "corrections", find_and_remove(scan.imaging, setup, known, is_recent, scan.has_ended, run)
    )

    # 2. Whiten and compress the coils, and find their maps.
    with run.stage("coil maps"):
        calibration = previous.calibration if previous and is_recent else _calibrated(scan.imaging, setup, run)
        coils = calibration.coils
        journal.infer("virtual_coils", {"count": len(coils.matrix), "energy": round(coils.energy_kept, 4)})
        found = Estimate(setup, fingerprint, journal, imperfections, calibration, breathing=scan.breathing)
        if previous:
            found = replace(found, fit=_fit_for(calibration, previous), trace_changes_mm=previous.trace_changes_mm)
    del previous
    yield from (found, None)

    # 3. Weight the samples by their density. During the scan, only the centre of k-space is needed.
    with run.stage("density weights"):
        problem = _weighted_problem(scan, calibration, run)
    yield None

    # 4. Without a navigator, find the breathing in the imaging data.
    is_still = False
    if scan.surrogates:
        scan, problem, is_still = yield from _self_navigated(scan, problem, found, run)
    breathing, beats = scan.breathing, np.array(list(problem.data.readouts))
    motion = translation(breathing) if breathing else no_motion(beats)
    yield (found := replace(found, breathing=breathing, problem=problem, motion=motion, leaves_no_breathing=is_still))
    if breathing is None or scan.trace is None:
        return

    # 5. Correct the trace to the time of the imaging readouts. Given fields belong to the bins as they are.
    if run.given.fields_mm is None:
        with nonfatal("Following the heart in the imaging data", journal, scan.has_ended):
            breathing, changes_mm = yield from run.steps("self-tracking", _self_tracked(scan, problem, found, run))
            found = replace(found, breathing=breathing, trace_changes_mm=changes_mm, motion=translation(breathing))
    if settings.moves_trace:
        diagnosis.report_trace_change(scan.trace, breathing, journal)
    diagnosis.report_bins(breathing, settings.bins, journal)
    has_ended = scan.has_ended
    del scan  # Its trace holds the iNAVs, whose memory the next stages need.
    yield found
    if settings.motion != "nonrigid":
        return
    if run.given.fields_mm is not None:
        yield replace(found, motion=given_fields(breathing, run.given.fields_mm, includes_translation=True))
        return
    found = replace(found, leaves_no_breathing=settings.refinement_steps > 0 and settings.bins > 1)
    if not breathing.bins.any():
        yield found
        return

    # 6. Register the bins.
    diagnosis.report_thin_bins(breathing, journal)
    with journal.timed("registration"):
        centre = problem.coarsened(finest_voxel_mm(settings))
    start = yield from run.steps(
        "registration", run.on_device(register, centre, breathing, found.fit, settings, journal)
    )

    # 7. Refine the fields against the data.
    fit = start.fit
    with run.stage("refinement") as progress:
        for fraction, fit in run.on_device(refinement, centre, breathing, start, settings, has_ended):
            progress(fraction)
            yield from (replace(found, fit=fit), None)

    # 8. Keep the motion that best predicts held-out readouts.
    if has_ended:
        selecting = run.on_device(select_motion, centre, breathing, start, fit, settings, journal)
        yield replace(found, fit=fit, motion=(yield from run.steps("selection", selecting)))


@serial_blas
def solve(estimate: Estimate, run: Run, is_final: bool = True) -> Result:
    """The image at full resolution. Only a final image is judged, and has its corrections recorded."""
    run = replace(run, journal=JournalSection(run.journal))
    (problem, motion), journal, breathing = estimate.solvable, run.journal, estimate.breathing
    if is_final:
        _judge(estimate, run)
    diagnosis.report_folding(motion.states, problem.grid.fov_mm, journal, breathing.heart if breathing else None)

    def steps(problem: Problem) -> Steps[Solution]:
        if is_final and run.given.image is not None:
            return Solution(run.given.image.copy(), [], settled=True)
        return (yield from solve_by_stages(as_solved(problem, estimate), motion.states, run.settings, motion.image))

    solution = _solved(estimate, steps, f"{motion.kind} solve", run)
    if not solution.settled:
        diagnosis.report_convergence(motion.kind.replace("none", "uncorrected"), solution.residuals, journal)
    image = corrected_image(solution.image, problem.data, estimate.setup, run, journal if is_final else SilentJournal())
    return _result(estimate, solution._replace(image=image), journal)


@serial_blas
def preview(estimate: Estimate, run: Run, most_voxels: float = PREVIEW_VOXELS) -> Result:
    """A quick translation-corrected image. A matrix over `most_voxels` is interpolated from one of so many."""
    estimate = estimate.with_rigid_motion()
    states = estimate.solvable[1].states
    solution = _solved(estimate, lambda on: solve_quickly(on, states, run.settings, most_voxels), "preview", run)
    return _result(estimate, solution, SilentJournal())


def as_solved(problem: Problem, estimate: Estimate) -> Problem:
    """The estimate's `problem`, on any device, with the weights of the final solve: soft-gated if self-navigated."""
    breathing = estimate.breathing
    is_gated = breathing is not None and breathing.self_navigated and estimate.solvable[1].kind != "none"
    return soft_gated(problem, breathing) if breathing and is_gated else problem


def _calibrated(imaging: dict[int, Readouts], setup: Scan, run: Run) -> Calibration:
    settings, some = run.settings, with_fewer_readouts(imaging, setup.grid)
    spares_phase = settings.searches and len(imaging) > 1  # Within one beat, nothing breathes.
    return run.device.run(
        lambda place: calibrate(some, setup.grid, setup.noise, settings, run.given.coil_maps, place, spares_phase)
    )


def _weighted_problem(scan: BinnedScan, calibration: Calibration, run: Run) -> Problem:
    grid, settings, voxel_mm = scan.setup.grid, run.settings, finest_voxel_mm(run.settings)
    grid = grid if scan.has_ended else grid.coarsened(EDGE_MARGIN * voxel_mm)
    readouts = calibration.in_virtual_coils(scan.imaging, grid)
    data = run.device.run(lambda place: ImagingData.density_weighted(grid, readouts, place))
    problem = Problem(data, EncodingModel(grid, calibration.coil_maps, settings.tolerance, run.given.corrections))
    return problem if scan.has_ended else problem.coarsened(voxel_mm)


def _fit_for(calibration: Calibration, previous: Estimate) -> Fit | None:
    """The `previous` estimate's fit, with its image as this `calibration` would give it."""
    if previous.fit is None or previous.calibration is calibration:
        return previous.fit
    return replace(previous.fit, image=calibration.converted(previous.fit.image, previous.calibration))


def _self_navigated(
    scan: BinnedScan, problem: Problem, found: Estimate, run: Run
) -> Generator[None, None, tuple[BinnedScan, Problem, bool]]:
    """The scan in bins, and the problem of the beats that stay in use; also whether the subject lay still."""
    centre, shading, journal = found.imperfections.centre, found.calibration.shading, run.journal
    trace: Trace | NoTrace = NoTrace(Code.NAVIGATION_FAILED, "The breathing could not be followed")
    with nonfatal("Following the breathing in the imaging data", journal, scan.has_ended):
        arguments = scan.surrogates, scan.times_s, centre, shading, run.settings, journal
        trace = yield from run.steps("navigation", run.on_device(self_navigate, problem, *arguments))
    if isinstance(trace, NoTrace):
        if run.given.fields_mm is not None:
            raise InputError(f"Fields were given, but they have no bins to act on. {trace.cause}.")
        journal.warn(trace.code, f"{trace.cause}. The image is not corrected for motion.")
        return scan, problem, trace.code is Code.NO_BREATHING
    with journal.timed("navigation"):
        breathing = replace(scan.binned_by(trace, run.settings), self_navigated=True)
        diagnosis.report_tracking(breathing, journal)
        data = run.device.run(lambda place: problem.on(place).of_beats(breathing.in_use).data)
    return replace(scan, trace=trace, breathing=breathing), replace(problem, data=data), False


def _self_tracked(
    scan: BinnedScan, problem: Problem, found: Estimate, run: Run
) -> Steps[tuple[Breathing, Mapping[int, RealArray]]]:
    def rebin(shifts_mm: RealArray) -> Breathing:
        """During the scan, the beats stay in the bins that the buffer gave them."""
        bins = scan.breathing.bins if scan.breathing and not scan.has_ended else None
        return scan.binned_by(replace(scan.trace or Trace(shifts_mm), shifts_mm=shifts_mm), run.settings, bins)

    centre, earlier_mm = found.imperfections.centre, found.trace_changes_mm
    return run.on_device(self_track, problem, scan.breathing, rebin, centre, earlier_mm, run.settings)


def _judge(estimate: Estimate, run: Run) -> None:
    """Warn if the estimate fails to predict held-out readouts, or if the image is unlike the iNAVs.

    If that cannot be found out, it is a warning too, so that the image does not pass as one that was checked.
    """
    (problem, motion), calibration = estimate.solvable, estimate.calibration
    obstacle = "the check failed"
    with run.stage("verdict"), nonfatal("Judging the image", run.journal):
        unmixing = calibration.coils.unmixing
        residuals = run.device.run(lambda place: held_out_residuals(problem.on(place), motion.states, unmixing))
        if residuals is None:
            run.journal.infer("unexplained", None)
            obstacle = "its readouts lie too far apart in k-space to predict each other"
        else:
            judge(residuals, calibration, estimate.breathing, estimate.leaves_no_breathing, run.journal)
            return
    run.journal.warn(Code.NOT_CHECKED, f"The image could not be checked against its data, since {obstacle}.")


def _solved(estimate: Estimate, steps: Callable[[Problem], Steps[Solution]], stage: str, run: Run) -> Solution:
    """What these `steps` give, on the host and with the shading of the real coils."""

    def to_host(problem: Problem) -> Steps[Solution]:
        solution = yield from steps(problem)
        image = solution.image
        image *= resample_smooth(backend.to_device_of(image, estimate.calibration.shading), problem.grid.shape)
        image = backend.to_host(image)
        if not math.isfinite(abs(image).max()):  # Within the stage, so that the CPU tries what a GPU has spoilt.
            raise FloatingPointError(f"The {stage} gave NaN or infinity.")
        return solution._replace(image=image)

    return all_at_once(run.steps(stage, run.on_device(to_host, estimate.solvable[0])))


def _result(estimate: Estimate, solution: Solution, solving: Journal) -> Result:
    problem, motion = estimate.solvable
    doubts = messages_that_mark([*solving.warnings, *estimate.journal.warnings], Mark.UNRELIABLE)
    return Result(
        solution.image, problem.grid, motion.kind, estimate.breathing, motion.registration, solution.residuals, doubts
    )
