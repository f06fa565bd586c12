"""The breathing as the motion source saw it, and as the cones themselves then improve on that."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nrmc_core.arrays import Mask, RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.encoding.problem import Problem
from nrmc_core.findings import Findings
from nrmc_core.motion.amplitudes import further_signals_mm
from nrmc_core.motion.breathing import bin_beats
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.self_navigation.navigate import NoTrace, navigate
from nrmc_core.motion.self_tracking import VOXEL_MM, at_time_of_cones, own_shifts_mm
from nrmc_core.motion.source import Trace
from nrmc_core.options import AUTO
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import Settings


@dataclass(frozen=True)
class Tracked:
    trace: Trace
    times_s: RealArray
    has_imaging: Mask
    settings: Settings
    findings: Findings
    continuous: bool = False
    guess: FirstGuess | None = None
    """The source, while its trace is yet to be `navigated`."""
    is_navigated: bool = False

    @cached_property
    def breathing(self) -> Breathing:
        """From the trace alone."""
        shifts_mm, lag_ms = np.array(self.trace.shifts_mm, float), self.settings.inav_lag_ms
        if lag_ms != AUTO and lag_ms:
            shifts_mm = at_time_of_cones(shifts_mm, self.times_s, lag_ms / 1000)
        return self._binned(shifts_mm)

    def navigated(self, problem: Problem, shading: RealArray, journal: Journal) -> Steps["Tracked | NoTrace"]:
        """With the trace that the imaging data give for a first guess. It may leave further beats out."""
        if self.guess is None:
            return self
        found = yield from navigate(problem, self.guess, self.times_s, shading, self._signals, self.settings, journal)
        if isinstance(found, NoTrace):
            return found
        # This trace is of the imaging readouts' own time, and has a scale of its own in each round.
        self.findings.trace_changes_mm = {}
        settings = replace(self.settings, inav_lag_ms=AUTO)
        return replace(self, trace=found, settings=settings, guess=None, is_navigated=True)

    def with_cones(self, problem: Problem) -> Steps[Breathing]:
        """The same beats are in use, perhaps in other bins."""
        breathing, settings = self.breathing, self.settings
        # The whole body has no one shift. Its trace stands, and further modes take up the rest.
        moves_trace = settings.searches and settings.inav_lag_ms == AUTO and settings.region == "heart"
        heart = breathing.heart if moves_trace else None
        if breathing.bins.max() == 0 or (heart is None and not settings.seeks_further_modes):
            return breathing
        problem = problem.coarsened(VOXEL_MM)
        signals = self._signals(problem)
        if signals is None or not signals.size:
            return breathing
        if heart is not None:
            recentre, earlier_mm = not settings.heart_centre_mm, self.findings.trace_changes_mm
            shifts_mm = yield from own_shifts_mm(problem, breathing, heart, signals, recentre, earlier_mm)
            changes_mm = shifts_mm - breathing.shifts_mm
            self.findings.trace_changes_mm = {beat: changes_mm[beat] for beat in problem.data.readouts}
            if not np.array_equal(shifts_mm, breathing.shifts_mm, equal_nan=True):
                breathing = self._binned(shifts_mm)
        count = None if settings.further_modes == AUTO else settings.further_modes
        return replace(breathing, further_mm=further_signals_mm(breathing, signals, count))

    def _signals(self, problem: Problem) -> RealArray | None:
        return self.findings.analysis.signals_of(problem.data.readouts, problem.grid)

    def _binned(self, shifts_mm: RealArray) -> Breathing:
        trace = replace(self.trace, shifts_mm=shifts_mm)
        # Until a guess has become a trace, no beat is left out: the scan may turn out to be still.
        options = replace(self.settings, irregular_beats="keep") if self.guess else self.settings
        breathing = bin_beats(trace, self.times_s, self.has_imaging, options, self.continuous)
        return replace(breathing, self_navigated=self.is_navigated)
