"""Soft gating: samples from near end-expiration count for more, since the fields' errors grow with the distance."""

from dataclasses import replace

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.binning import spread_mm

HALF_WIDTH_IN_DENSITY, HALF_WIDTH_OVERALL = 0.5, 1.2
"""The distances h at which a beat counts half, in standard deviations of the position. The first shares out the weight
of samples that lie together, and so can be strict without leaving a gap in k-space. The second acts on lone samples
too, and costs noise, so it is mild. Both are judgements."""
LEAST_SPREAD_MM = 2.0
"""The least that is taken for that standard deviation. Smaller distances are corrected about as well as none."""


def soft_gated(problem: Problem, breathing: Breathing) -> Problem:
    """The same problem, with each beat weighted by 1 / (1 + (d / h)^2) for its distance d from end-expiration.

    That factor enters twice: within the density compensation, and on its result. The weights keep their sum.
    """
    beats = breathing.in_use
    unit_mm = max(spread_mm(breathing.shifts_mm[beats]), LEAST_SPREAD_MM)

    def merits(halved_at: float) -> RealArray:
        distances: RealArray = np.linalg.norm(breathing.shifts_mm, axis=1) / (halved_at * unit_mm)
        return 1 / (1 + distances**2)

    data, factors = problem.of_beats(beats, merits(HALF_WIDTH_IN_DENSITY)).data, merits(HALF_WIDTH_OVERALL)[beats]
    factors /= np.average(factors, weights=[weights.sum() for weights in data.weights.values()])
    for weights, factor in zip(data.weights.values(), factors.tolist(), strict=True):
        weights *= factor
    return replace(problem, data=data)
