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

THINNER_THAN_A_CHAMBER_MM = 16.0
CHAMBER_SPACING_MM = 20.0


def heart_region(inavs: Sequence[RealArray], grid: Grid, options: TrackingOptions) -> HeartRegion:
    """The region that the options give or, failing that, the one found in `inavs` [slice, phase, read]."""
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
    """On the bright blood that lies in or near it, in another `image` [slice, phase, read]."""
    return HeartRegion(_middle(_blood(image, grid), grid, heart.centre_mm, heart.radius_mm), heart.radius_mm)


def distance_from(centre_mm: Sequence[float], axes_mm: Sequence[RealArray]) -> RealArray:
    """[slice, phase, read] in mm."""
    offsets = np.meshgrid(*(axis - at for axis, at in zip(axes_mm, centre_mm, strict=True)), indexing="ij", sparse=True)
    return np.sqrt(sum(offset**2 for offset in offsets))


def soft_ball(heart: HeartRegion, axes_mm: Sequence[RealArray]) -> RealArray:
    """[slice, phase, read] weights that fall from 1 to 0 between 0.9 and 1.1 times its radius."""
    return np.clip(5 * (1.1 - distance_from(heart.centre_mm, axes_mm) / heart.radius_mm), 0, 1)


def _find_centre(inavs: Sequence[RealArray], grid: Grid, radius_mm: float) -> tuple[float, ...]:
    images = np.array(inavs[:: max(1, len(inavs) // 64)], np.float32)
    mean, spacing = images.mean(axis=0), CHAMBER_SPACING_MM / grid.voxel_mm
    blood = _blood(mean, grid)

    # Change over time, per unit of edge strength, is the size of the motion. Anything near the largest counts fully.
    edges = ndimage.gaussian_filter(ndimage.gaussian_gradient_magnitude(mean, 0.7) ** 2, spacing / 2)
    travel = np.sqrt(ndimage.gaussian_filter(images.var(axis=0), spacing / 2) / (edges + edges.mean()))
    blood *= np.minimum(travel / (0.5 * travel.max()), 1) if travel.any() else 1

    peak = np.unravel_index(ndimage.gaussian_filter(blood, spacing, mode="constant").argmax(), grid.shape)
    return _middle(blood, grid, [axis[index] for axis, index in zip(grid.axes_mm(), peak, strict=True)], radius_mm)


def _blood(image: RealArray, grid: Grid) -> RealArray:
    # An opening removes what is bright but thin: the chest wall, fat and vessels.
    size = np.maximum(np.rint(THINNER_THAN_A_CHAMBER_MM / grid.voxel_mm).astype(int), 1)
    bulk: RealArray = ndimage.grey_opening(ndimage.gaussian_filter(image, 0.7), size=tuple(size))
    return (bulk / bulk.max()) ** 3


def _middle(blood: RealArray, grid: Grid, centre: Sequence[float], radius_mm: float) -> tuple[float, ...]:
    """From one chamber to the middle of all."""
    axes = grid.axes_mm()
    for _ in range(5):
        if not (near := blood * (distance_from(centre, axes) < radius_mm)).any():
            break
        indices = ndimage.center_of_mass(near)
        centre = [axis[0] + index * size for axis, index, size in zip(axes, indices, grid.voxel_mm, strict=True)]
    return tuple(round(float(value), 1) for value in centre)
