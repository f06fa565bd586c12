"""Cross-validation: an estimate is judged by data that it has not seen.

`predicts_better` is the one test that every correction and motion model must pass. A `Split` gives it the errors of a
motion estimate.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.solve import solve_image
from nrmc_core.encoding.state import State
from nrmc_core.runtime import backend
from nrmc_core.settings import SolveOptions

BEYOND_CHANCE = 2.0
"""The standard errors by which an estimate must win. One that is no better does so in 2 to 3% of trials, or in up to
10% if each unit is a single number. One that adds only noise does so less often."""
HELD_OUT_EVERY = 12
"""One readout in so many is kept from the fit. It is a judgement: each beat has one or two, and the fit loses 8%."""
FITTING_TOLERANCE = 1e-2
"""The NUFFT's relative error in these fits. It lies well below the residuals that are compared."""
TRIAL_ITERATIONS = 5
"""FISTA steps for the image of a trial. It is a judgement: they need not converge, since all candidates get as many."""


def gain_in_standard_errors(errors: RealArray, rival_errors: RealArray) -> float:
    """The paired statistic `sum(r - e) / sqrt(sum(4 (sqrt(r) - sqrt(e))^2 e))` for `errors` e and a rival's r.

    Both are [unit] squared errors on the same held-out units, such as beats or readouts. Where the estimate changes a
    residual by d and leaves n, it gains `d^2 + 2 d n`. Only the second term is up to chance, so it gives the standard
    error. For small gains this is the paired t statistic. Unlike that, it also shows a large gain in a few units.
    """
    variance = 4 * float(np.square(np.sqrt(rival_errors) - np.sqrt(errors)) @ errors)
    return float(np.sum(rival_errors - errors)) / math.sqrt(variance or np.finfo(float).tiny)


def predicts_better(errors: RealArray, rival_errors: RealArray) -> bool:
    """Whether an estimate's held-out `errors` [unit] are lower than a rival's, by more than chance would make them."""
    return gain_in_standard_errors(errors, rival_errors) > BEYOND_CHANCE


def predicts_clearly_better(errors: RealArray, rival_errors: RealArray, most_share: float) -> bool:
    """Like `predicts_better`, and the `errors` must also sum to under `most_share` of the rival's.

    So much is asked where the held-out data are only a small part of what the estimate acts on.
    """
    return predicts_better(errors, rival_errors) and bool(errors.sum() < most_share * rival_errors.sum())


class Trial(NamedTuple):
    """How well one motion estimate predicts the held-out readouts."""

    errors: RealArray
    """[beat] the sum of squares of what is not predicted."""
    energies: RealArray
    """[beat] the sum of squares of the data."""
    image: ComplexArray
    """The image that the other readouts gave, on the host."""

    @property
    def residual(self) -> float:
        """The norm of the errors, relative to that of the data."""
        return math.sqrt(self.errors.sum() / self.energies.sum())

    def excess_beyond(self, beats: IntArray) -> float:
        """The share of the error that comes, beyond chance, from the other beats being predicted worse than these.

        It compares two sets of beats under one estimate, and so is not a paired test.
        """
        if not self.energies[beats].any():
            return 1.0
        excess = self.errors - self.energies * self.errors[beats].sum() / self.energies[beats].sum()
        known = int(np.count_nonzero(self.energies[beats]))
        others = int(np.count_nonzero(self.energies)) - known
        chance = BEYOND_CHANCE * math.sqrt(excess[beats] @ excess[beats] / known * others * (1 + others / known))
        return float((excess.sum() - chance) / self.errors.sum())


class Split(NamedTuple):
    """The centre of k-space on a grid of its own, as the readouts to fit and those that are held out."""

    fitted: Problem
    held_out: Problem

    @staticmethod
    def of(problem: Problem, voxel_mm: float) -> "Split":
        quick = replace(problem, model=replace(problem.model, tolerance=FITTING_TOLERANCE))
        return Split(*quick.coarsened(voxel_mm).split(HELD_OUT_EVERY))

    def prediction(self, states: Sequence[State], options: SolveOptions) -> tuple[ComplexArray, ...]:
        """Return the image of the `fitted` readouts, and its residual and the data [coil, sample] of the `held_out`."""
        image = solve_image(self.fitted, states, replace(options, iterations=TRIAL_ITERATIONS, wavelet_shifts=1))
        operator, data = self.held_out.stacked(states)
        return image, data - operator.forward(image), data

    def trial(self, states: Sequence[State], options: SolveOptions) -> Trial:
        """Solve with the motion of these `states`, and sum the held-out errors by beat."""
        image, residual, data = self.prediction(states, options)
        weights, order = self.held_out.data.weights, np.concatenate([state.beats for state in states])
        beats = np.repeat(order, [len(weights[beat]) for beat in order.tolist()])
        squares = (backend.to_host((abs(each) ** 2).sum(axis=0)) for each in (residual, data))
        errors, energies = (np.bincount(beats, each, order.max() + 1).astype(float) for each in squares)
        return Trial(errors, energies, backend.to_host(image))
