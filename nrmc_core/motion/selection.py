"""From the beats to the motion that is applied: register, refine, and keep what predicts unseen data best.

A fit that was made on the earlier beats is taken up where it stopped, if it still holds.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.sampling import Sampling
from nrmc_core.motion.estimate import MotionEstimate, registered, translation
from nrmc_core.motion.fit import Fit
from nrmc_core.motion.model import MotionModel
from nrmc_core.motion.refinement import refine
from nrmc_core.motion.registration import SELF_INAV_VOXEL_MM, coarse_options, register_guided, with_self_inavs
from nrmc_core.motion.states import by_bin, by_position
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import Split, Trial
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import NonrigidOptions, SolveOptions

NODE_SPACING_MM = 10.0
STIFFNESS_MM = 13.0
"""At a held-out residual of 1. The worse the data predict each other, from noise or sparsity, the stiffer the fit."""
NYQUIST_SPARSENESS = 0.5
"""That of cones at the Nyquist rate. Where samples lie closer their errors average out, and the fit is softer."""
COARSER = 1.5
WORTHWHILE = 0.99
"""A more elaborate estimate must cut the held-out residual to this share of a simpler one's."""
LARGEST_EXCESS = 0.05
"""An earlier fit still holds if the beats since then raise the held-out error by no more than this share."""


class Start(NamedTuple):
    """What refinement starts from."""

    registration: Registration
    earlier: Fit | None = None
    """Extended to all of the beats."""
    trial: Trial | None = None
    """Of its refined fields."""
    excess: float = math.inf
    """The share by which the beats since then raise its held-out error."""

    @property
    def holds(self) -> bool:
        return self.excess <= LARGEST_EXCESS


class Selection(NamedTuple):
    estimate: MotionEstimate
    name: str
    held_out_residuals: dict[str, float]
    """By the name of each candidate, the simplest first."""
    further_share: float | None = None
    """The refined fields' residual with the further modes, as a share of that without. None if it was not tried."""

    @property
    def keeps_further_modes(self) -> bool:
        return self.name == "refined" and (self.further_share is None or self.further_share < WORTHWHILE)


def finest_voxel_mm(options: NonrigidOptions) -> float:
    """Nothing here looks at k-space beyond a grid of this."""
    return min(options.refinement_voxel_mm, SELF_INAV_VOXEL_MM)


def register(
    problem: Problem, breathing: Breathing, options: NonrigidOptions, solving: SolveOptions, earlier: Fit | None = None
) -> Steps[Start]:
    """Demons is run only if there is no `earlier` fit, or if the beats since then do not move as it predicts."""
    if earlier is None:
        return Start((yield from register_guided(problem, breathing, solving)))
    earlier, coarse = earlier.extended_to(breathing), Split.of(problem, COARSER * _fine_mm(problem, options))
    trial = coarse.trial(earlier.refined.deforming(by_position(breathing, options.states)), coarse_options(solving))
    yield 0
    if (excess := trial.excess_beyond(earlier.beats[breathing.bins[earlier.beats] >= 0])) <= LARGEST_EXCESS:
        fields = _bin_fields(earlier.registered, breathing)
        registration = yield from with_self_inavs(problem, breathing, fields, earlier.image)
    else:
        registration = yield from register_guided(problem, breathing, solving)
    return Start(registration, earlier, trial, excess)


def select_motion(
    problem: Problem,
    breathing: Breathing,
    start: Start,
    options: NonrigidOptions,
    solving: SolveOptions,
    keep: Callable[[Fit], None] | None = None,
) -> Steps[Selection]:
    """Translation, demons' fields or the refined ones: whichever best predicts readouts that its image has not seen.

    `keep` receives the fit after each step, on the problem's device. With it, more beats are expected, and refinement
    is never taken as done.
    """
    coarse, solving = Split.of(problem, COARSER * _fine_mm(problem, options)), coarse_options(solving)
    candidates = {"translation": translation(breathing), "demons": registered(breathing, start.registration, True)}
    trials: dict[str, Trial] = {}
    further_share = None
    for name, candidate in candidates.items():
        trials[name] = coarse.trial(candidate.states, solving)
        yield 0.05 * len(trials)
    if options.refinement_steps:
        first, residual = _first_fit(breathing, start, trials["demons"], options.refinement_steps)
        fit = yield from _refined(problem, coarse, breathing, first, residual, options, keep)
        candidates["refined"] = _estimate(fit, breathing, start.registration, options.states)
        untouched = start.trial if fit is start.earlier else None
        trials["refined"] = untouched or coarse.trial(candidates["refined"].states, solving)
        if not keep and breathing.further_mm is not None and options.further_modes == AUTO:
            # The modes' weights are orthogonal, so those of the heart need no fit of their own.
            of_heart = replace(breathing, further_mm=None)
            simpler = _estimate(fit.extended_to(of_heart), of_heart, start.registration, options.states)
            trial = coarse.trial(simpler.states, solving)
            if (further_share := trials["refined"].residual / trial.residual) >= WORTHWHILE:
                candidates["refined"], trials["refined"] = simpler, trial

    best = "translation"
    for name, trial in trials.items():
        if trial.residual < WORTHWHILE * trials[best].residual:
            best = name
    return Selection(candidates[best], best, {name: trial.residual for name, trial in trials.items()}, further_share)


def _fine_mm(problem: Problem, options: NonrigidOptions) -> float:
    return max(options.refinement_voxel_mm, float(problem.grid.voxel_mm.min()))


def _first_fit(breathing: Breathing, start: Start, demons: Trial, steps: int) -> tuple[Fit, float]:
    """The better of demons' fields and the earlier fit, and its held-out residual.

    A fit that no longer holds must take the last of its steps again; at twice the limit, all `steps` on each grid.
    """
    model, earlier = MotionModel.fitted(breathing, start.registration, NODE_SPACING_MM), start.earlier
    beats = breathing.in_use
    if earlier is None or start.trial is None or demons.residual < start.trial.residual:
        return Fit(model, model, demons.image, beats), demons.residual
    if not start.holds:
        kept = min(earlier.beat_steps, 2 * steps * len(beats)) * max(2 - start.excess / LARGEST_EXCESS, 0)
        earlier = replace(earlier, registered=model, beat_steps=int(kept))
    return earlier, start.trial.residual


def _refined(
    problem: Problem,
    coarse: Split,
    breathing: Breathing,
    fit: Fit,
    residual: float,
    options: NonrigidOptions,
    keep: Callable[[Fit], None] | None,
) -> Steps[Fit]:
    """`refinement_steps` on the coarse grid and then on the fine one, less those that the fit has already had."""
    states, beats = by_position(breathing, options.states), breathing.in_use
    each, done = options.refinement_steps, fit.beat_steps // len(beats)
    counts = max(each - done, 0), each if keep else min(max(2 * each - done, 0), each)
    # A grid's first step only finds the gradient, so one that is taken up again needs one more.
    levels = [(fine, count + (count < each)) for fine, count in enumerate(counts) if count]
    taken = 0
    for fine, count in levels:
        level = (Split.of(problem, _fine_mm(problem, options)) if fine else coarse).fitted
        sparseness = min(Sampling.of(level.data, states).sparseness / NYQUIST_SPARSENESS, 1)
        stiffness_mm = STIFFNESS_MM * math.sqrt(residual) * math.sqrt(sparseness)
        for motion, image in refine(level, states, fit.refined, level.model.upsample(fit.image), stiffness_mm, count):
            fit = Fit(fit.registered, motion, image, beats, fit.beat_steps + len(beats))
            if keep:
                keep(fit)
            taken += 1
            yield 0.1 + 0.85 * taken / sum(count for _, count in levels)
    return fit.on_host() if levels else fit


def _estimate(fit: Fit, breathing: Breathing, registration: Registration, count: int) -> MotionEstimate:
    states = by_position(breathing, count)
    motion = fit.refined.unfolded(states)
    fields = resample_smooth(_bin_fields(motion, breathing), registration.grid.shape)
    return MotionEstimate("nonrigid", motion.deforming(states), replace(registration, fields_mm=fields), fit.image)


def _bin_fields(motion: MotionModel, breathing: Breathing) -> RealArray:
    return np.array([motion.deformation(state.beats).field_mm for state in by_bin(breathing)])
