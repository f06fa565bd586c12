"""Nonrigid registration of the respiratory bins: diffeomorphic demons on an image of each, from coarse to fine."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.solve import solve_image
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.binning import centres
from nrmc_core.motion.demons import demons
from nrmc_core.motion.states import by_bin
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.operators.separable import apply_along_axes
from nrmc_core.runtime import backend
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import SolveOptions
from nrmc_core.solvers import conjugate_gradient

SELF_INAV_VOXEL_MM = 4.0
"""About the resolution of an iNAV. The fields are smoother than this, so finer voxels would add only noise."""
GUIDE_VOXEL_MM = 6.0
"""So coarse that one bin's own readouts give an image with little aliasing."""
COARSE_ITERATIONS = 4
"""FISTA steps for such an image. The data are density-weighted, so the first step already gives its outlines."""


def coarse_options(options: SolveOptions) -> SolveOptions:
    """The options for images that only serve to find the motion. A plain threshold treats all of them alike."""
    return replace(options.with_plain_threshold(), iterations=COARSE_ITERATIONS)


def register_guided(problem: Problem, breathing: Breathing, options: SolveOptions) -> Steps[Registration]:
    """Demons on a coarse guide image of each bin, and then on self-iNAVs, which are finer."""
    coarse, options = problem.coarsened(SELF_INAV_VOXEL_MM), coarse_options(options)
    grid = coarse.grid
    guides, guide_grid = _guides(coarse, breathing, options)
    travel_mm = np.linalg.norm(centres(breathing.shifts_mm, breathing.bins), axis=1)
    fields = np.zeros((len(guides), 3, *grid.shape), np.float32)
    for bin, field in enumerate(_guide_fields(guides, guide_grid, travel_mm), 1):
        fields[bin] = _on_grid(field, guide_grid, grid)
        yield 0.4 * bin / len(guides)
    joint = solve_image(coarse, by_bin(breathing, fields), options)
    yield 0.5
    self_inavs = (yield from with_self_inavs(coarse, breathing, fields, joint)).self_inavs
    for bin in range(1, len(guides)):
        found = demons(self_inavs[bin], self_inavs[0], fields[bin], grid.fov_mm, [(5.0, 6)])
        fields[bin] = resample_smooth(found, grid.shape)
    return Registration(grid, fields, self_inavs)


def with_self_inavs(
    problem: Problem, breathing: Breathing, fields_mm: RealArray, joint: ComplexArray
) -> Steps[Registration]:
    """Make each bin's self-iNAV, given its field and the `joint` image of all bins, which may have any matrix.

    A bin alone is undersampled, and demons would fit its aliasing. So each self-iNAV starts from the joint image,
    warped to that bin, and is then fitted to the bin's own data.
    """
    coarse = problem.coarsened(SELF_INAV_VOXEL_MM)
    fields, joint = resample_smooth(fields_mm, coarse.grid.shape), coarse.model.upsample(joint)
    self_inavs = []
    for state, field in zip(by_bin(breathing), fields, strict=True):
        self_inavs.append(_self_inav(coarse, state, coarse.model.deform(Deformation(field)).forward(joint)))
        yield 0.5 + 0.3 * len(self_inavs) / len(fields)
    return Registration(coarse.grid, fields, np.array(self_inavs))


def _guides(problem: Problem, breathing: Breathing, options: SolveOptions) -> tuple[RealArray, Grid]:
    """[bin, slice, phase, read] a coarse image of each bin, and their grid.

    The motion source's images are best, since they alias alike in every bin.
    """
    if breathing.mean_inavs is not None and breathing.inav_grid:
        return breathing.mean_inavs, breathing.inav_grid
    coarse = problem.coarsened(GUIDE_VOXEL_MM)
    return np.array([image_of_one_bin(coarse, state, options) for state in by_bin(breathing)]), coarse.grid


def _guide_fields(guides: RealArray, grid: Grid, travel_mm: RealArray) -> Iterator[RealArray]:
    """Yield the field of each bin from bin 1 on. Each starts from the one before, scaled by the heart's travel."""
    reference, *others = guides
    field: RealArray = np.zeros((3, *reference.shape), np.float32)
    for bin, image in enumerate(others, 1):
        start = field * np.float32(min(travel_mm[bin] / max(travel_mm[bin - 1], 1e-3), 2))
        field = demons(image, reference, start, grid.fov_mm, [(10.0, 30), (6.0, 10)])
        yield field


def image_of_one_bin(problem: Problem, state: State, options: SolveOptions) -> RealArray:
    """A magnitude from the state's own readouts, with density weights of their own."""
    return backend.to_host(abs(solve_image(problem.of_beats(state.beats), [state], options)))


def _self_inav(problem: Problem, state: State, start: ComplexArray) -> RealArray:
    sense, data = problem.equation(state)
    change = conjugate_gradient(sense.normal, sense.adjoint(data - sense.forward(start)), 3)
    return backend.to_host(abs(start + change))


def _on_grid(field_mm: RealArray, source: Grid, target: Grid) -> RealArray:
    """A field over one field of view, on the grid of another; beyond its edge it keeps the edge's value."""
    field_mm = resample_smooth(field_mm, source.shape)
    matrices = [
        np.stack([np.interp(new, old, unit) for unit in np.eye(len(old))], axis=1).astype(np.float32)
        for old, new in zip(source.axes_mm(), target.axes_mm(), strict=True)
    ]
    return apply_along_axes(matrices, field_mm)
