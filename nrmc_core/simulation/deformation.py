"""How the thorax deforms: a sum of six modes, each weighted by one entry of a pose."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import pdist
from scipy.special import expit

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.simulation.anatomy import WALL_MM, Anatomy

MODE_STRENGTHS = (1.0, 0.15, 0.15, 1.0, 0.7, 1.0)
"""Roughly how far each mode moves tissue, per mm of its weight, as the factors in `displacement_mm` give it."""


def displacement_mm(
    anatomy: Anatomy, pose_mm: Sequence[RealArray], positions_mm: Sequence[RealArray]
) -> list[RealArray]:
    """Return the three components of u, such that the tissue now at r lay at `r - u(r)` at end-expiration.

    The pose holds the depth of breath, its square, airflow (hysteresis), the heart's contraction, the chest's own lift
    and a shift of the whole body. Its entries and the three coordinates broadcast against each other.
    """
    depth, squared_depth, flow, contraction, chest, bulk = pose_mm
    slice_mm, phase_mm, read_mm = positions_mm
    up, back, left = ((axis - float(at)) / 50 for axis, at in zip(positions_mm, anatomy.heart_centre_mm, strict=True))

    clear_of_spine = _smooth_step(anatomy.from_spine_mm(phase_mm, read_mm) / 28)
    below_skin_mm = anatomy.below_skin_mm(phase_mm, read_mm)
    organs = clear_of_spine * _smooth_step((below_skin_mm - 0.4 * WALL_MM) / 22)
    sinking = clear_of_spine * _smooth_step((below_skin_mm - WALL_MM) / 1.5) if anatomy.sliding else organs
    front = clear_of_spine * expit(-phase_mm / 35)
    wall = clear_of_spine * (1 - organs) * expit(-phase_mm / 25) * (1 + slice_mm / 400)
    # Levelling off keeps the heart's stretch, shear and turn from growing without bound across the body.
    above, behind, beside = (1.5 * np.tanh(axis / 1.5) for axis in (up, back, left))
    squeeze = contraction * np.exp(-(up**2) / 3) * np.exp(-(back**2 + left**2) / 3)

    sink = depth * (1 - 0.32 * above - 0.2 * beside + 0.14 * behind) - (0.1 * squared_depth + 0.08 * flow) * beside
    forward = depth * (0.17 + 0.13 * beside - 0.1 * above) + 0.08 * squared_depth + 0.14 * flow
    sideways = depth * (0.13 * behind + 0.18 * above) - squared_depth * (0.1 - 0.05 * above) + 0.06 * flow
    return [
        sinking * (-sink - squeeze * up) + 0.12 * depth * wall + 0.4 * chest * wall,
        organs * (-forward - squeeze * back) - 0.3 * depth * wall - chest * front * (1 - 0.6 * organs),
        organs * (sideways - squeeze * left) + depth * wall * read_mm / 600 + chest * front * read_mm / 250 + bulk,
    ]


def heart_shifts_mm(anatomy: Anatomy, poses_mm: RealArray) -> RealArray:
    """Return the mean displacement [pose, 3] of the heart's tissue in each of `poses_mm` [pose, mode]."""
    lattice = np.array(list(product(np.linspace(-1, 1, 8), repeat=3)))
    points_mm = anatomy.in_heart(lattice[np.linalg.norm(lattice, axis=1) < 1]).T[:, None]
    moved_mm = np.zeros_like(points_mm)
    # The displacement is given where tissue arrives, so following a point takes a fixed-point iteration.
    for _ in range(12):
        moved_mm = np.array(displacement_mm(anatomy, list(poses_mm.T[..., None]), list(points_mm + moved_mm)))
    return moved_mm.mean(axis=2).T


def group_poses(poses_mm: RealArray, irregular: Mask, states: int) -> list[IntArray]:
    """Cluster `poses_mm` [pose, mode] by Ward's method, and return the indices in each group.

    The poses of a group are so alike that one deformation, plus a small shift, serves them all. There are at most
    `states` groups of regular poses, and each irregular pose has one to itself.
    """
    regular = np.flatnonzero(~irregular)
    labels = np.zeros(len(regular))
    if len(regular) > 1:
        labels = fcluster(ward(pdist(poses_mm[regular] * MODE_STRENGTHS)), states, "maxclust")
    return [regular[labels == label] for label in np.unique(labels)] + list(np.argwhere(irregular))


def _smooth_step(value: RealArray) -> RealArray:
    value = np.clip(value, 0, 1)
    return value**2 * (3 - 2 * value)
