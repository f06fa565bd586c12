"""Phyllotaxis 3D cones about the slice axis.

Every readout lies on a cone of its own. Polar angles are evenly spaced and azimuths step by the golden angle, so
the readouts pierce any half-plane through the slice axis in a sunflower pattern. All twist at the same rate, which
sets the density of that pattern: the Nyquist rate is one piercing per cell of the slice and in-plane matrix.
"""

import math
from typing import TypeAlias

import numpy as np
from scipy.integrate import cumulative_trapezoid

from nrmc_core.arrays import RealArray
from nrmc_core.scan import Grid

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
FULLY_SAMPLED_RADIUS = 0.3
"""The share of an iNAV's k-space radius that is never undersampled."""

Spacing: TypeAlias = RealArray | int | None
"""For each sample, the share of a cone's path that lies behind it; or a count of even steps; or just enough of them."""

_RADII = np.linspace(0, 1, 2048)


def imaging_cones(
    grid: Grid, beats: int, cones_per_beat: int, undersampling: float = 1.0, samples: Spacing = None
) -> RealArray:
    """[beat, cone, sample, 3] float32 in cycles per mm. Each beat's cones run from pole to pole."""
    cones = _cones(grid, beats * cones_per_beat, undersampling, samples)
    return np.ascontiguousarray(cones.reshape(cones_per_beat, beats, -1, 3).swapaxes(0, 1))


def inav_cones(grid: Grid, edge_undersampling: float = 1.0, samples: Spacing = None) -> RealArray:
    """[cone, sample, 3] float32 in cycles per mm, thinning linearly from a fully sampled centre to the edge."""
    undersampling = np.interp(_RADII, (FULLY_SAMPLED_RADIUS, 1), (1, edge_undersampling))
    # Twisting cannot fill the gaps between cones, so their number bears half of the undersampling.
    share = max(edge_undersampling**-0.5, FULLY_SAMPLED_RADIUS)
    return _cones(grid, math.ceil(share * np.pi * max(grid.shape) / 2), undersampling, samples)


def _cones(grid: Grid, count: int, undersampling: RealArray | float, samples: Spacing) -> RealArray:
    """[cone, sample, 3] from the centre of k-space to its inscribed ellipsoid; `undersampling` is per `_RADII`."""
    slice_cells, plane_cells = grid.shape[0] / 2, max(grid.shape[1:]) / 2
    twist_rate = 2 * np.pi**2 * slice_cells * plane_cells * _RADII / (count * undersampling)
    twist = cumulative_trapezoid(twist_rate, _RADII, initial=0)
    # The equatorial cone is the longest: even steps of at most one cell along it suffice for all.
    path_cells = plane_cells * cumulative_trapezoid(np.hypot(1, _RADII * twist_rate), _RADII, initial=0)
    if isinstance(samples, np.ndarray):
        steps = samples * path_cells[-1]
    else:
        steps = np.linspace(0, path_cells[-1], samples or math.ceil(1.1 * path_cells[-1]) + 1)
    radius = np.interp(steps, path_cells, _RADII)

    index = np.arange(count)[:, None]
    polar = np.pi * (index + 0.5) / count
    azimuth = GOLDEN_ANGLE * index + np.interp(steps, path_cells, twist)
    ring = radius * np.sin(polar)
    unit_ball = np.stack([radius * np.cos(polar), ring * np.sin(azimuth), ring * np.cos(azimuth)], axis=-1)
    return (unit_ball / (2 * grid.voxel_mm)).astype(np.float32)
