"""The three stages from binned beats to nonrigid motion: register, refine, and select by cross-validation.

A fit that was made on the earlier beats is taken up where it stopped, if it still predicts the later ones.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.sampling import Sampling
from nrmc_core.motion.correction import MotionCorrection, registered, translation
from nrmc_core.motion.model import Fit, MotionModel
from nrmc_core.motion.refinement import refine
from nrmc_core.motion.registration import SELF_INAV_VOXEL_MM, coarse_options, register_guided, with_self_inavs
from nrmc_core.motion.states import by_bin, by_position
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import Split, Trial, predicts_better
from nrmc_core.quality.diagnosis import report_further_modes, report_selection
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import NonrigidOptions, Settings

NODE_SPACING_MM = 10.0
"""Between the nodes of the modes' splines: a few voxels of the fit, and well under the size of a chamber."""
STIFFNESS_MM = 13.0
"""The length over which the fields resist bending, at a held-out residual of 1. The worse the data predict each other,
from noise or sparsity, the stiffer the fit. It was tuned on simulated scans."""
NYQUIST_SPARSENESS = 0.5
"""That of cones at the Nyquist rate. Where samples lie closer their errors average out, and the fit is softer."""
COARSER = 1.5
"""The voxel of the first grid of refinement, over that of the second. A step on it costs under a third as much."""
LARGEST_EXCESS = 0.05
"""An earlier fit still holds if the beats since then raise the held-out error by no more than this share. It trades
the wait after the scan against following a late change in the breathing."""


class Start(NamedTuple):
    """What registration leaves for refinement and selection."""

    registration: Registration
    demons: Trial
    """How well the registered fields predict held-out readouts."""
    fit: Fit
    """The better of those fields and any earlier fit."""
    trial: Trial
    """How well that one does."""


def finest_voxel_mm(options: NonrigidOptions) -> float:
    """These stages look at no k-space beyond that of a grid with this voxel."""
    return min(options.refinement_voxel_mm, SELF_INAV_VOXEL_MM)


def register(
    problem: Problem, breathing: Breathing, earlier: Fit | None, settings: Settings, journal: Journal
) -> Steps[Start]:
    """Find each bin's field. Demons is run only if there is no `earlier` fit, or if the later beats contradict it."""
    split, solving = _coarse_split(problem, settings), coarse_options(settings)
    trial, excess = None, math.inf
    if earlier is not None:
        earlier = earlier.extended_to(breathing)
        trial = split.trial(earlier.refined.deforming(by_position(breathing, settings.states)), solving)
        excess = trial.excess_beyond(earlier.beats[breathing.bins[earlier.beats] >= 0])
        journal.infer("head_start", {"beats": len(earlier.beats), "held": excess <= LARGEST_EXCESS})
        yield 0
    if earlier is not None and excess <= LARGEST_EXCESS:
        fields_mm = _bin_fields(earlier.registered, breathing)
        registration = yield from with_self_inavs(problem, breathing, fields_mm, earlier.image)
    else:
        registration = yield from register_guided(problem, breathing, settings)

    demons = split.trial(registered(breathing, registration).states, solving)
    model = MotionModel.fitted(breathing, registration, NODE_SPACING_MM)
    yield 1
    if earlier is None or trial is None or demons.residual < trial.residual:
        return Start(registration, demons, Fit(model, model, demons.image, breathing.in_use), demons)
    if excess > LARGEST_EXCESS:
        # Such a fit must take the last of its steps again; at twice the limit, all of them.
        beat_steps = min(earlier.beat_steps, 2 * settings.refinement_steps * len(breathing.in_use))
        earlier = replace(earlier, registered=model, beat_steps=int(beat_steps * max(2 - excess / LARGEST_EXCESS, 0)))
    return Start(registration, demons, earlier, trial)


def refinement(
    problem: Problem, breathing: Breathing, start: Start, options: NonrigidOptions, is_final: bool
) -> Generator[tuple[float, Fit], None, None]:
    """Fit the motion model and a coarse image to the data. Yields the fraction that is done, and the fit, at each step.

    It takes `refinement_steps` on a coarse grid and then on a fine one, less those that the fit has already had. Unless
    it `is_final`, more beats will come, so it takes all those on the fine grid again. Only the last fit is on the host.
    """
    fit, states, beats = start.fit, by_position(breathing, options.states), breathing.in_use
    each, done = options.refinement_steps, fit.beat_steps // len(beats)
    counts = max(each - done, 0), min(max(2 * each - done, 0), each) if is_final else each
    # A grid's first step only finds the gradient, so one that is taken up again needs one more.
    levels = [(scale, count + (count < each)) for scale, count in zip((COARSER, 1), counts, strict=True) if count]
    taken = 0
    for scale, count in levels:
        level = Split.of(problem, scale * _fine_mm(problem, options)).fitted
        sparseness = min(Sampling.of(level.data, states).sparseness / NYQUIST_SPARSENESS, 1)
        stiffness_mm = STIFFNESS_MM * math.sqrt(start.trial.residual) * math.sqrt(sparseness)
        for motion, image in refine(level, states, fit.refined, level.model.upsample(fit.image), stiffness_mm, count):
            fit, taken = Fit(fit.registered, motion, image, beats, fit.beat_steps + len(beats)), taken + 1
            yield taken / sum(count for _, count in levels), fit
    if levels:
        yield 1, fit.on_host()


def select_motion(
    problem: Problem, breathing: Breathing, start: Start, fit: Fit, settings: Settings, journal: Journal
) -> Steps[MotionCorrection]:
    """Choose translation, the registered fields or the refined `fit`, by how they predict the held-out readouts."""
    split, solving = _coarse_split(problem, settings), coarse_options(settings)
    candidates = {"translation": translation(breathing), "demons": registered(breathing, start.registration)}
    trials = {"translation": split.trial(candidates["translation"].states, solving), "demons": start.demons}
    yield 0.3
    further_mm, further_share = breathing.further_mm, None
    if settings.refinement_steps:
        candidates["refined"] = _correction(fit, breathing, start.registration, settings.states)
        trials["refined"] = start.trial if fit is start.fit else split.trial(candidates["refined"].states, solving)
        yield 0.6
        if further_mm is not None and settings.further_modes == AUTO:
            # The modes' weights are orthogonal, so those of the heart need no fit of their own.
            of_heart = replace(breathing, further_mm=None)
            simpler = _correction(fit.extended_to(of_heart), of_heart, start.registration, settings.states)
            trial = split.trial(simpler.states, solving)
            further_share = trials["refined"].residual / trial.residual
            if not predicts_better(trials["refined"].errors, trial.errors):
                candidates["refined"], trials["refined"], further_mm = simpler, trial, None

    # Demons' self-iNAVs have seen the held-out readouts, and refinement has not. So it is demons that must win clearly.
    keeps_refined = "refined" in trials and not predicts_better(trials["demons"].errors, trials["refined"].errors)
    ranked = ["refined", "demons"] if keeps_refined else ["demons"]
    best = next(
        (name for name in ranked if predicts_better(trials[name].errors, trials["translation"].errors)), "translation"
    )
    report_selection(best, {name: trial.residual for name, trial in trials.items()}, journal)
    if settings.refinement_steps and settings.seeks_further_modes:
        report_further_modes(further_mm if best == "refined" else None, further_share, breathing, journal)
    return candidates[best]


def _fine_mm(problem: Problem, options: NonrigidOptions) -> float:
    return max(options.refinement_voxel_mm, float(problem.grid.voxel_mm.min()))


def _coarse_split(problem: Problem, options: NonrigidOptions) -> Split:
    """The readouts on which all candidates are tried."""
    return Split.of(problem, COARSER * _fine_mm(problem, options))


def _correction(fit: Fit, breathing: Breathing, registration: Registration, count: int) -> MotionCorrection:
    """Up to `count` states with the fields of the refined model, which is smoothed wherever it would fold."""
    states = by_position(breathing, count)
    model = fit.refined.unfolded(states)
    fields = resample_smooth(_bin_fields(model, breathing), registration.grid.shape)
    return MotionCorrection("nonrigid", model.deforming(states), replace(registration, fields_mm=fields), fit.image)


def _bin_fields(model: MotionModel, breathing: Breathing) -> RealArray:
    """[bin, 3, slice, phase, read] the model's field for each bin, on its nodes."""
    return np.array([model.deformation(state.beats).field_mm for state in by_bin(breathing)])
