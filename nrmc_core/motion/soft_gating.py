"""Samples that were taken near end-expiration count for more, since the fields' errors grow with the distance."""

from dataclasses import replace

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.bins import spread_mm

AMONG_NEIGHBOURS, OVERALL = 0.5, 1.2
"""The distances at which a beat counts half, in standard deviations of the position. The first shares out the weight
of samples that lie together, and so leaves no gap in k-space. The second acts on lone ones too."""
LEAST_SPREAD_MM = 2.0
"""Smaller distances are corrected about as well as none."""


def favouring_rest(problem: Problem, breathing: Breathing) -> Problem:
    """The weights keep their sum."""
    beats = breathing.in_use
    unit_mm = max(spread_mm(breathing.shifts_mm[beats]), LEAST_SPREAD_MM)

    def merits(halved_at: float) -> RealArray:
        distances: RealArray = np.linalg.norm(breathing.shifts_mm, axis=1) / (halved_at * unit_mm)
        return 1 / (1 + distances**2)

    data, factors = problem.of_beats(beats, merits(AMONG_NEIGHBOURS)).data, merits(OVERALL)[beats]
    factors /= np.average(factors, weights=[weights.sum() for weights in data.weights.values()])
    for weights, factor in zip(data.weights.values(), factors.tolist(), strict=True):
        weights *= factor
    return replace(problem, data=data)
