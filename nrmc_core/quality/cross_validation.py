"""Judging a motion estimate by readouts that its image has not seen.

Demons' self-iNAVs have seen them, so the test leans slightly toward fields over translation.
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

HELD_OUT_EVERY = 12
"""One readout in so many is kept from the fit, to judge it."""
FITTING_TOLERANCE = 1e-2
TRIAL_ITERATIONS = 5


class Trial(NamedTuple):
    errors: RealArray
    energies: RealArray
    """Both are [beat] sums of squares over the held-out readouts: of what is not predicted, and of the data."""
    image: ComplexArray
    """What the other readouts gave, on the host."""

    @property
    def residual(self) -> float:
        return math.sqrt(self.errors.sum() / self.energies.sum())

    def excess_beyond(self, beats: IntArray) -> float:
        """The share of the error that comes, beyond chance, from the other beats being predicted worse than these."""
        if not self.energies[beats].any():
            return 1.0
        excess = self.errors - self.energies * self.errors[beats].sum() / self.energies[beats].sum()
        known = int(np.count_nonzero(self.energies[beats]))
        others = int(np.count_nonzero(self.energies)) - known
        chance = 2 * math.sqrt(excess[beats] @ excess[beats] / known * others * (1 + others / known))
        return float((excess.sum() - chance) / self.errors.sum())


class Split(NamedTuple):
    """The centre of k-space, on a grid of its own."""

    fitted: Problem
    held_out: Problem

    @staticmethod
    def of(problem: Problem, voxel_mm: float) -> "Split":
        quick = replace(problem, model=replace(problem.model, tolerance=FITTING_TOLERANCE))
        return Split(*quick.coarsened(voxel_mm).split(HELD_OUT_EVERY))

    def prediction(self, states: Sequence[State], options: SolveOptions) -> tuple[ComplexArray, ...]:
        """An image of the `fitted` readouts; then, as [coil, sample], what it leaves of the `held_out`, and those."""
        image = solve_image(self.fitted, states, replace(options, iterations=TRIAL_ITERATIONS, wavelet_shifts=1))
        operator, data = self.held_out.stacked(states)
        return image, data - operator.forward(image), data

    def trial(self, states: Sequence[State], options: SolveOptions) -> Trial:
        image, residual, data = self.prediction(states, options)
        weights, order = self.held_out.data.weights, np.concatenate([state.beats for state in states])
        beats = np.repeat(order, [len(weights[beat]) for beat in order.tolist()])
        squares = (backend.to_host((abs(each) ** 2).sum(axis=0)) for each in (residual, data))
        errors, energies = (np.bincount(beats, each, order.max() + 1).astype(float) for each in squares)
        return Trial(errors, energies, backend.to_host(image))
