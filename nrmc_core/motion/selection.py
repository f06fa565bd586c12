"""From demons' fields to the motion that is applied: refine them, and keep what predicts unseen data best."""

import math
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray
from nrmc_core.cancel import Progress, no_progress
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.estimate import MotionEstimate, registered, translation
from nrmc_core.motion.model import MotionModel
from nrmc_core.motion.refinement import refine
from nrmc_core.motion.states import by_bin, by_position
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.result import Breathing, Registration
from nrmc_core.settings import NonrigidOptions, SolveOptions
from nrmc_core.solve import solve_image

HELD_OUT_EVERY = 12
"""One readout in so many is kept from the fit, to judge it."""
NODE_SPACING_MM = 10.0
STIFFNESS_MM = 13.0
"""At a held-out residual of 1. The worse the data predict each other, from noise or sparsity, the stiffer the fit."""
COARSER = 1.5
FITTING_TOLERANCE = 1e-2
TRIAL_ITERATIONS = 5
WORTHWHILE = 0.99
"""A more elaborate estimate must cut the held-out residual to this share of a simpler one's."""


class Selection(NamedTuple):
    estimate: MotionEstimate
    name: str
    held_out_residuals: dict[str, float]
    """By the name of each candidate, the simplest first."""


class Trial(NamedTuple):
    residual: float
    """Relative, of the held-out readouts."""
    image: ComplexArray
    """What the other readouts gave."""


def select_motion(
    problem: Problem,
    breathing: Breathing,
    registration: Registration,
    options: NonrigidOptions,
    wavelet_weight: float,
    progress: Progress = no_progress,
) -> Selection:
    """Translation, demons' fields or the refined ones: whichever best predicts readouts that its image has not seen."""
    fine_mm = max(options.refinement_voxel_mm, float(problem.grid.voxel_mm.min()))
    quick = replace(problem, model=replace(problem.model, tolerance=FITTING_TOLERANCE))
    fine, _ = quick.coarsened(fine_mm).split(HELD_OUT_EVERY)
    coarse, held_out = quick.coarsened(COARSER * fine_mm).split(HELD_OUT_EVERY)
    solving = SolveOptions(iterations=TRIAL_ITERATIONS, wavelet_weight=wavelet_weight, wavelet_shifts=1)

    candidates = {"translation": translation(breathing), "demons": registered(breathing, registration, True)}
    trials = {name: held_out_trial(each, coarse, held_out, solving) for name, each in candidates.items()}
    if options.refinement_steps:
        candidates["refined"] = _refined(breathing, registration, (coarse, fine), trials["demons"], options, progress)
        trials["refined"] = held_out_trial(candidates["refined"], coarse, held_out, solving)

    best = "translation"
    for name, trial in trials.items():
        if trial.residual < WORTHWHILE * trials[best].residual:
            best = name
    return Selection(candidates[best], best, {name: trial.residual for name, trial in trials.items()})


def held_out_trial(estimate: MotionEstimate, fitted: Problem, held_out: Problem, options: SolveOptions) -> Trial:
    """How well an image of the `fitted` readouts predicts the `held_out` ones."""
    image = solve_image(fitted, estimate.states, options)
    operator, data = held_out.stacked(estimate.states)
    residual = operator.forward(image) - data
    return Trial(math.sqrt(backend.inner(residual, residual) / backend.inner(data, data)), image)


def _refined(
    breathing: Breathing,
    registration: Registration,
    levels: tuple[Problem, ...],
    start: Trial,
    options: NonrigidOptions,
    progress: Progress,
) -> MotionEstimate:
    states, steps, done = by_position(breathing, options.states), options.refinement_steps, count(1)
    motion, image = MotionModel.fitted(breathing, registration, NODE_SPACING_MM), start.image
    stiffness_mm = STIFFNESS_MM * math.sqrt(start.residual)

    def on_step() -> None:
        progress(next(done) / (len(levels) * steps + 1))

    for level in levels:
        motion, image = refine(level, states, motion, level.model.upsample(image), stiffness_mm, steps, on_step)
    motion = motion.unfolded(states)
    fields = np.array([motion.deformation(state.beats).field_mm for state in by_bin(breathing)])
    registration = replace(registration, fields_mm=resample_smooth(fields, registration.grid.shape))
    deformed = [replace(state, deformation=motion.deformation(state.beats)) for state in states]
    return MotionEstimate("nonrigid", deformed, registration, backend.to_host(image))
