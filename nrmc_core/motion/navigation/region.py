"""From the fitted motion to the shift of the region that is to be held still."""

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.heart import distance_from, heart_region
from nrmc_core.motion.navigation.depth_fit import DepthFit
from nrmc_core.operators.resample import resample_smooth, spatial_derivatives
from nrmc_core.result import HeartRegion
from nrmc_core.settings import TrackingOptions

IMAGES = 5


def followed_region(
    fit: DepthFit, problem: Problem, shading: RealArray, options: TrackingOptions
) -> tuple[HeartRegion, RealArray]:
    """The region, and [row, 3] where it was. Still tissue and flat tissue in it say nothing of its shift."""
    grid, shading = problem.grid, resample_smooth(shading, problem.grid.shape)
    depths = np.quantile(fit.depths, (np.arange(IMAGES) + 0.5) / IMAGES)
    warps = (problem.model.deform(fit.deformation(depth)) for depth in depths)
    images = [backend.to_host(abs(warp.forward(fit.image))) * shading for warp in warps]
    region = heart_region(images, grid, options)

    fields_mm = resample_smooth(fit.modes[:, :3], grid.shape)
    edges = sum(abs(slope) ** 2 for slope in spatial_derivatives(backend.to_host(fit.image), grid.fov_mm))
    inside = distance_from(region.centre_mm, grid.axes_mm()) <= max(region.radius_mm, grid.voxel_mm.max())
    weights = inside * edges * np.linalg.norm(fields_mm[0], axis=0)
    pulls_mm = np.tensordot(fields_mm, weights / (weights.sum() or 1), 3)
    return region, -fit.powers(fit.depths).astype(float) @ pulls_mm
