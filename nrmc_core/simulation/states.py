"""Grouping of poses so alike that one deformation, plus a small shift, serves them all."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import pdist

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.simulation.deformation import MODE_STRENGTHS


def group_poses(poses_mm: RealArray, irregular: Mask, states: int) -> list[IntArray]:
    """The rows of `poses_mm` [pose, mode] in each state: at most `states` groups, and every irregular one alone."""
    regular = np.flatnonzero(~irregular)
    labels = np.zeros(len(regular))
    if len(regular) > 1:
        labels = fcluster(ward(pdist(poses_mm[regular] * MODE_STRENGTHS)), states, "maxclust")
    return [regular[labels == label] for label in np.unique(labels)] + list(np.argwhere(irregular))
