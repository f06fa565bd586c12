"""Finding the heart in coarse images: the largest mass of bright blood that moves."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import HeartRegion
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.settings import TrackingOptions

OPENING_MM = 16.0
"""The width of the morphological opening that isolates the blood pool. It is a judgement: thicker than vessels and
layers of fat, and thinner than a chamber.
"""
CHAMBER_SPACING_MM = 20.0
"""The standard deviation of the Gaussian that merges the chambers into one peak. It is a judgement of about half the
distance between their centres, which is where two equal Gaussians become one.
"""


def heart_region(inavs: Sequence[RealArray], grid: Grid, options: TrackingOptions) -> HeartRegion:
    """Return the ball to track: the one that the options give, or else that found in `inavs` [slice, phase, read]."""
    if options.region == "whole":
        return HeartRegion((0.0, 0.0, 0.0), round(math.hypot(*grid.fov_mm) / 2, 1))
    centre = options.heart_centre_mm[::-1] or _find_centre(inavs, grid, options.heart_radius_mm)
    return HeartRegion(centre, options.heart_radius_mm)


def check_heart_options(grid: Grid, options: TrackingOptions) -> None:
    """Raises InputError for a region that images on this `grid`, the iNAVs' or else the scan's, cannot show."""
    if options.region == "whole":
        if options.heart_centre_mm:
            raise InputError("region is whole, but heart_centre_mm gives a ball to follow. Give one or the other.")
        return
    least_mm = 2 * max((size for size, n in zip(grid.voxel_mm, grid.shape, strict=True) if n > 1), default=0)
    if options.heart_radius_mm < least_mm:
        raise InputError(f"heart_radius_mm must span two voxels of the navigator. Give at least {least_mm:.1f}.")
    if any(abs(offset) > fov / 2 for offset, fov in zip(options.heart_centre_mm[::-1], grid.fov_mm, strict=False)):
        size = " x ".join(f"{fov:g}" for fov in grid.fov_mm[::-1])
        raise InputError(f"heart_centre_mm lies outside the field of view of {size} mm. Give it from the centre.")


def recentred(heart: HeartRegion, image: RealArray, grid: Grid) -> HeartRegion:
    """Move the region to the centre of the bright blood in or near it, in another `image` [slice, phase, read]."""
    return HeartRegion(
        _centre_of_mass(_blood_pool(image, grid), grid, heart.centre_mm, heart.radius_mm), heart.radius_mm
    )


def distance_from(centre_mm: Sequence[float], axes_mm: Sequence[RealArray]) -> RealArray:
    """Return each voxel's distance [slice, phase, read] from a point, in mm."""
    offsets = np.meshgrid(*(axis - at for axis, at in zip(axes_mm, centre_mm, strict=True)), indexing="ij", sparse=True)
    return np.sqrt(sum(offset**2 for offset in offsets))


def soft_ball(heart: HeartRegion, axes_mm: Sequence[RealArray]) -> RealArray:
    """Return weights [slice, phase, read] that fall from 1 to 0 between 0.9 and 1.1 times the region's radius."""
    return np.clip(5 * (1.1 - distance_from(heart.centre_mm, axes_mm) / heart.radius_mm), 0, 1)


def _find_centre(inavs: Sequence[RealArray], grid: Grid, radius_mm: float) -> tuple[float, ...]:
    """Return the centre, in mm, of the largest blood pool that moves from one iNAV to the next."""
    images = np.array(inavs[:: max(1, len(inavs) // 64)], np.float32)
    mean, spacing = images.mean(axis=0), CHAMBER_SPACING_MM / grid.voxel_mm
    blood = _blood_pool(mean, grid)

    # Change over time, per unit of edge strength, is the size of the motion. Anything near the largest counts fully.
    edges = ndimage.gaussian_filter(ndimage.gaussian_gradient_magnitude(mean, 0.7) ** 2, spacing / 2)
    travel = np.sqrt(ndimage.gaussian_filter(images.var(axis=0), spacing / 2) / (edges + edges.mean()))
    blood *= np.minimum(travel / (0.5 * travel.max()), 1) if travel.any() else 1

    peak = np.unravel_index(ndimage.gaussian_filter(blood, spacing, mode="constant").argmax(), grid.shape)
    peak_mm = [axis[index] for axis, index in zip(grid.axes_mm(), peak, strict=True)]
    return _centre_of_mass(blood, grid, peak_mm, radius_mm)


def _blood_pool(image: RealArray, grid: Grid) -> RealArray:
    """Return a weight from 0 to 1 for what is both bright and bulky. The cube favours blood over muscle and liver."""
    # An opening removes what is bright but thin: the chest wall, fat and vessels.
    size = np.maximum(np.rint(OPENING_MM / grid.voxel_mm).astype(int), 1)
    bulk: RealArray = ndimage.grey_opening(ndimage.gaussian_filter(image, 0.7), size=tuple(size))
    return (bulk / bulk.max()) ** 3


def _centre_of_mass(blood: RealArray, grid: Grid, centre: Sequence[float], radius_mm: float) -> tuple[float, ...]:
    """Move a ball to the centre of mass of the `blood` within it, five times over, which is known as mean shift."""
    axes = grid.axes_mm()
    for _ in range(5):
        if not (near := blood * (distance_from(centre, axes) < radius_mm)).any():
            break
        indices = ndimage.center_of_mass(near)
        centre = [axis[0] + index * size for axis, index, size in zip(axes, indices, grid.voxel_mm, strict=True)]
    return tuple(round(float(value), 1) for value in centre)
