"""The method while the scan runs: the one object that every way in feeds with heartbeats."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.calibrator import Calibrator
from nrmc_core.corrections import built_in_corrections
from nrmc_core.corrections.delayed_source import DelayedSource
from nrmc_core.data.frames import in_frames
from nrmc_core.data.result import Breathing, Result
from nrmc_core.data.scan import Heartbeat, Readouts, Scan, ScanSetup
from nrmc_core.data.validation import check_scan, check_timing, check_trace
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.problem import Problem
from nrmc_core.errors import InputError
from nrmc_core.findings import Findings
from nrmc_core.finished_scan import FinishedScan
from nrmc_core.head_start import HeadStart, Snapshot
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.self_navigation.navigate import NoTrace
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.motion.sources import best_motion_source
from nrmc_core.motion.tracked import Tracked
from nrmc_core.quality.diagnosis import (
    report_bins,
    report_no_trace,
    report_trace_change,
    report_tracking,
    report_unusable_inavs,
    report_unused_file,
)
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.cancel import CancelToken, cancellable_stage
from nrmc_core.runtime.device import Device
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.memory import check_memory
from nrmc_core.runtime.nonfatal import nonfatal
from nrmc_core.runtime.steps import all_at_once
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import Settings


def reconstruct(
    scan: Scan,
    settings: Settings | None = None,
    *,
    journal: Journal | None = None,
    coil_maps: ComplexArray | None = None,
    fields_mm: RealArray | None = None,
    corrections: Sequence[Correction] = (),
    motion_source: MotionSource | None = None,
    cancel: CancelToken | None = None,
) -> Result:
    """The whole method on a scan in memory, which is taken as it is.

    Unlike `nrmc.reconstruct`, it neither screens for bad data nor falls back to translation if a nonrigid step fails.

    Args:
        scan: The readouts, with trajectories in cycles per mm.
        settings: The defaults, if None. Those for input and output files play no part, but for those that cut frames.
        journal: Collects warnings, inferences and stage times.
        coil_maps: [coil, slice, phase, read] on any matrix over the field of view, in place of the estimated ones.
            One for each real coil. The image is that of the signal model with these maps; the iNAVs keep their own.
        fields_mm: [bin, 3, slice, phase, read] likewise: pull fields in mm, applied with no refinement or check. Each
            leads from end-expiration to a bin's mean position; with the paper's registration, to that bin once its
            translation is undone. Runs on a CPU repeat exactly, so one with motion="translation" tells the bins.
        corrections: Applied after the built-in ones, in this order.
        motion_source: In place of the best that the scan offers.
        cancel: Stops the run from another thread.

    Returns:
        The complex image on `scan.grid`, and the motion that was found.

    Raises:
        InputError: The scan, or something given with it, cannot be used.
        Cancelled: `cancel` was cancelled.
    """
    overrides = Overrides(corrections, motion_source, coil_maps, fields_mm)
    return finish_scan(scan, settings, journal, cancel, overrides).solve()


@dataclass(frozen=True)
class Overrides:
    """What a caller brings besides the scan, as for `reconstruct`."""

    corrections: Sequence[Correction] = ()
    motion_source: MotionSource | None = None
    coil_maps: ComplexArray | None = None
    fields_mm: RealArray | None = None


def finish_scan(
    scan: Scan,
    settings: Settings | None = None,
    journal: Journal | None = None,
    cancel: CancelToken | None = None,
    overrides: Overrides | None = None,
) -> FinishedScan:
    """All that `reconstruct` does before it estimates the motion and solves."""
    check_scan(scan)
    scan = in_frames(scan, settings or Settings(), journal)
    setup = ScanSetup(
        scan.grid, scan.inav_grid, scan.noise, "", scan.resonance_hz, scan.field_map_hz,
        scan.continuous, partial(tuple, scan.recordings),
    )  # fmt: skip
    reconstruction = Reconstruction(setup, settings, journal, cancel, overrides)
    for beat in scan.beats:
        reconstruction.add(beat)
    return reconstruction.finish()


class Reconstruction:
    """`add` each beat as it comes, then `finish` once. What can be refused from the setup is refused at once."""

    def __init__(
        self,
        setup: ScanSetup,
        settings: Settings | None = None,
        journal: Journal | None = None,
        cancel: CancelToken | None = None,
        overrides: Overrides | None = None,
    ) -> None:
        self._setup, self._settings, self._journal = setup, settings or Settings(), journal or Journal()
        self._cancel, self._overrides = cancel or CancelToken(), overrides or Overrides()
        if self._settings.registration == "paper":
            self._settings = self._settings.as_published()
        if self._overrides.fields_mm is not None and self._settings.motion != "nonrigid":
            raise InputError(f"Fields were given, but motion is {self._settings.motion}. Set it to nonrigid.")
        self._findings = Findings(setup, self._settings)
        corrections = [*built_in_corrections(setup, self._settings, self._findings), *self._overrides.corrections]
        self._source = self._motion_source()
        self._doubts = report_unusable_inavs(setup, self._journal) if self._source is None else ()
        report_unused_file(self._settings, self._source, self._journal)
        settings, device = self._settings, Device(self._settings.device, self._journal)
        self._calibrator = Calibrator(setup, settings, corrections, self._overrides.coil_maps, device)
        refines = settings.motion == "nonrigid" and settings.refines and self._overrides.fields_mm is None
        self._head_start = HeadStart(self._calibrator, refines)
        weakref.finalize(self, self._head_start.stop)  # A round refers to itself, and would outlive a dropped scan.
        self._times_s: list[float] = []
        self._imaging: dict[int, Readouts] = {}
        self._finished = self._is_still = False
        self._ended: tuple[FinishedScan, Tracked | None] | None = None

    def add(self, beat: Heartbeat) -> None:
        """Beats come in order of time. The first with imaging readouts shows whether the scan will fit in memory."""
        self._require_running()
        if beat.inav and isinstance(self._source, FirstGuess) and not self._source.is_demanded:
            raise InputError("The scan has iNAVs, but no inav_grid. Give one, or set motion_source to imaging.")
        if beat.imaging:
            if not self._imaging:
                check_memory(self._setup.grid, len(beat.imaging.data), self._settings)
            check_timing(beat.imaging, self._setup, self._settings)
            self._imaging[self.beat_count] = beat.imaging
        self._times_s.append(beat.time_s)
        if self._source is not None:
            with self._journal.timed("tracking"):
                self._source.add(beat)
        # The paper's method is kept as it is published: all of it sees all of the beats.
        beats = beat.time_s - self._times_s[0] if self._setup.continuous else self.beat_count
        if self._settings.registration == "guided" and self._head_start.is_due(beats):
            with self._journal.timed("head start"):
                self._head_start.advance(beats, self._so_far)

    @property
    def beat_count(self) -> int:
        return len(self._times_s)

    def end(self) -> FinishedScan:
        """The first part of `finish`, which is enough for a preview. The breathing is as the motion source saw it."""
        self._ended = self._ended or self._calibrated()
        return self._ended[0]

    @serial_blas
    def finish(self) -> FinishedScan:
        """The scan has ended: bin, correct and calibrate its beats, ready for any number of solves."""
        (scan, tracked), self._ended = self._ended or self._calibrated(), None  # The solves need the iNAVs' memory.
        return scan if tracked is None else replace(scan, breathing=self._with_cones(tracked, scan.problem))

    @serial_blas
    def _calibrated(self) -> tuple[FinishedScan, Tracked | None]:
        self._require_running()
        self._finished, calibrator, journal = True, self._calibrator, self._journal
        self._head_start.stop()
        if self._head_start.failures:
            journal.infer("rounds_dropped", self._head_start.failures)
        tracked = None
        if self._source is not None:
            with cancellable_stage("binning", journal, self._cancel):
                tracked = self._tracked(self._source.trace(), self._source)
                self._doubts += () if tracked.guess else report_tracking(tracked.breathing, journal)
        imaging = self._in_use(tracked)
        self._imaging, self._source = {}, None  # The solves need the memory.
        calibration = self._head_start.calibration_for(imaging)
        self._findings.scan_has_ended, self._findings.last_round_stands = True, calibration is not None
        if self._overrides.corrections:
            journal.infer("corrections", [type(each).__name__ for each in self._overrides.corrections])
        if calibrator.corrections:
            with cancellable_stage("corrections", journal, self._cancel) as progress:
                steps = calibrator.correct(imaging, journal)
                del imaging  # Each correction frees the readouts of the one before.
                imaging = all_at_once(steps, progress)
        with cancellable_stage("coil maps", journal, self._cancel):
            calibration = calibration or calibrator.calibrate(imaging)
            coils, fit = calibration.coils, self._head_start.fit_for(calibration)
            self._head_start.release()
            journal.infer("virtual_coils", {"count": len(coils.matrix), "energy": round(coils.energy_kept, 4)})
        with cancellable_stage("density weights", journal, self._cancel):
            released = ((beat, imaging.pop(beat)) for beat in list(imaging))
            problem = calibrator.problem(released, calibration, self._setup.grid)
        if tracked and tracked.guess:
            tracked, problem = self._navigated(tracked, problem, calibration.shading)
        return FinishedScan(
            problem, calibration, tracked.breathing if tracked else None, self._overrides.fields_mm, fit,
            self._settings, calibrator.device, journal, self._cancel, self._doubts, self._is_still,
        ), tracked  # fmt: skip

    def _navigated(self, guessed: Tracked, problem: Problem, shading: RealArray) -> tuple[Tracked | None, Problem]:
        journal, device = self._journal, self._calibrator.device
        found: Tracked | NoTrace = NoTrace(
            Code.NAVIGATION_FAILED, "The breathing could not be followed", may_breathe=True
        )
        with cancellable_stage("navigation", journal, self._cancel) as progress:
            with nonfatal("Following the breathing in the imaging data", journal):
                steps = device.steps(lambda place: guessed.navigated(problem.on(place), shading, journal))
                found = all_at_once(steps, progress)
            if isinstance(found, NoTrace):
                if self._overrides.fields_mm is not None:
                    raise InputError(f"Fields were given, but they have no bins to act on. {found.cause}.")
                self._doubts += report_no_trace(found, journal)
                self._is_still = found.is_still
                return None, problem
            self._doubts += report_tracking(found.breathing, journal)
            beats = found.breathing.in_use
            return found, replace(problem, data=device.run(lambda place: problem.on(place).of_beats(beats).data))

    def _require_running(self) -> None:
        if self._finished:
            raise RuntimeError("The reconstruction has already been told to finish.")
        self._cancel.check()

    def _motion_source(self) -> MotionSource | None:
        source = self._overrides.motion_source
        if self._settings.motion == "none":
            if source is not None:
                raise InputError("A motion source was given, but motion is none. Set it to translation or nonrigid.")
            return None
        if source is None:
            source = best_motion_source(self._setup, self._settings)
            if (delays := self._findings.delays) and not isinstance(source, FirstGuess):
                source = DelayedSource(source, delays, self._journal)
        if not isinstance(source, FirstGuess):  # Which of those is used shows only at the end.
            self._journal.infer("motion_source", source.name)
        return source

    def _so_far(self) -> Snapshot | None:
        """None if the motion source gives no trace before the end."""
        if self._source is None:
            return None, self._in_use(None)
        if (trace := self._source.trace_so_far()) is None:
            return None
        tracked = self._tracked(trace, self._source)
        return tracked, self._in_use(tracked)

    def _with_cones(self, tracked: Tracked, problem: Problem) -> Breathing:
        breathing = tracked.breathing
        if self._overrides.fields_mm is None:  # Given fields belong to the bins of the trace.
            stage = cancellable_stage("self-tracking", self._journal, self._cancel)
            with stage as progress, nonfatal("Following the heart in the cones", self._journal):
                steps = self._calibrator.device.steps(lambda place: tracked.with_cones(problem.on(place)))
                breathing = all_at_once(steps, progress)
        if self._settings.moves_trace:
            report_trace_change(tracked.trace, breathing, self._journal)
        report_bins(breathing, self._settings.bins, self._journal)
        return breathing

    def _tracked(self, trace: Trace, source: MotionSource) -> Tracked:
        check_trace(trace, self.beat_count, source.name)
        has_imaging = np.array([beat in self._imaging for beat in range(self.beat_count)], bool)
        times_s, guess = np.array(self._times_s), source if isinstance(source, FirstGuess) else None
        return Tracked(trace, times_s, has_imaging, self._settings, self._findings, self._setup.continuous, guess)

    def _in_use(self, tracked: Tracked | None) -> dict[int, Readouts]:
        return {beat: part for beat, part in self._imaging.items() if not tracked or tracked.breathing.bins[beat] >= 0}
