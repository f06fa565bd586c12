"""Grouping of heartbeats whose poses are so alike that one deformation, plus a small shift, serves them all."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from nrmc_core.arrays import IntArray
from nrmc_core.simulation.breathing import Poses

# Roughly how far each mode moves tissue, per mm of its weight.
_MODE_STRENGTHS = (1.0, 0.15, 0.15, 1.0)


def group_beats(trace: Poses, states: int) -> list[IntArray]:
    """The beats in each state: at most `states` groups of regular beats, and every irregular beat alone."""
    irregular = trace.coughing | trace.ectopic
    regular = np.flatnonzero(~irregular)
    labels = np.zeros(len(regular))
    if len(regular) > 1:
        labels = fcluster(ward(trace.poses_mm[regular] * _MODE_STRENGTHS), states, "maxclust")
    return [regular[labels == label] for label in np.unique(labels)] + list(np.argwhere(irregular))
