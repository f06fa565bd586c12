"""From the fitted motion to a trace of the region that is to be held still."""

from typing import cast

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.state import Deformation
from nrmc_core.motion.heart import distance_from, heart_region
from nrmc_core.motion.self_navigation.depth_fit import DepthFit
from nrmc_core.motion.source import Trace
from nrmc_core.operators.resample import resample_smooth, spatial_derivatives
from nrmc_core.runtime import backend
from nrmc_core.settings import TrackingOptions


def trace_of_region(fit: DepthFit, problem: Problem, shading: RealArray, options: TrackingOptions) -> Trace:
    """Average the fitted fields over the region, to a trace with a row for each of the fit's.

    The mean is weighted by edges that move, since still or flat tissue says nothing of a shift. The trace's images are
    the fit's own, deformed, which guide registration better than aliased ones.
    """
    grid, shading = problem.grid, resample_smooth(shading, problem.grid.shape)
    by_beat: dict[int, RealArray] = {}
    for state in fit.states:
        warp = problem.model.deform(cast(Deformation, state.deformation))
        by_beat |= dict.fromkeys(state.beats.tolist(), backend.to_host(abs(warp.forward(fit.image))) * shading)
    images = [by_beat[beat] for beat in fit.beats.tolist()]
    region = heart_region(images, grid, options)

    fields_mm = resample_smooth(fit.modes[:, :3], grid.shape)
    edges = sum(abs(slope) ** 2 for slope in spatial_derivatives(backend.to_host(fit.image), grid.fov_mm))
    inside = distance_from(region.centre_mm, grid.axes_mm()) <= max(region.radius_mm, grid.voxel_mm.max())
    weights = inside * edges * np.linalg.norm(fields_mm[0], axis=0)
    displacements_mm = np.tensordot(fields_mm, weights / (weights.sum() or 1), 3)
    return Trace(-fit.powers(fit.depths).astype(float) @ displacements_mm, None, images, grid, region)
