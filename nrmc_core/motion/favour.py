"""Where k-space has samples to spare, those taken near end-expiration count for more.

The fields' errors grow with the distance from there. Unlike soft-gating, this leaves no gap: a lone sample keeps its
whole weight.
"""

import numpy as np

from nrmc_core.encoding.problem import Problem
from nrmc_core.result import Breathing

HALVED_AT = 0.5
"""In standard deviations of the position."""
LEAST_MM = 1.0
"""A smaller distance is corrected about as well as none."""


def favouring_rest(problem: Problem, breathing: Breathing) -> Problem:
    spread_mm = float(np.linalg.norm(breathing.shifts_mm[breathing.in_use].std(axis=0)))
    distances = np.linalg.norm(breathing.shifts_mm, axis=1) / max(HALVED_AT * spread_mm, LEAST_MM)
    return problem.of_beats(breathing.in_use, 1 / (1 + distances**2))
