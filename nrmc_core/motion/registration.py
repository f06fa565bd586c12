"""Self-iNAVs, and the fields that demons finds between the respiratory bins."""

from collections.abc import Callable

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import Array
from nrmc_core.measurements import Measurements, State
from nrmc_core.motion.bins import centres
from nrmc_core.motion.demons import demons
from nrmc_core.motion.states import by_bin
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.operators.separable import apply_along_axes
from nrmc_core.result import Breathing, Registration
from nrmc_core.scan import Grid
from nrmc_core.solvers import conjugate_gradient

SELF_INAV_VOXEL_MM = 4.0


def register_as_published(
    measurements: Measurements, breathing: Breathing, progress: Callable[[float], None]
) -> Registration:
    """Full-resolution self-iNAVs of translation-corrected data, each from its own bin alone."""
    grid, states = measurements.grid, by_bin(breathing, within_bin=False)
    self_inavs = []
    for state in states:
        alone = {beat: measurements.readouts[beat] for beat in state.beats}
        own = Measurements.weighted(grid, alone, measurements.coil_maps, measurements.settings)
        self_inavs.append(backend.to_host(abs(own.solve([state], measurements.settings.iterations))))
        progress(0.7 * len(self_inavs) / len(states))
    fields = np.zeros((len(states), 3, *grid.shape), np.float32)
    levels = [(10.0, 15), (5.0, 15), (2.5, 15)]
    for bin in range(1, len(states)):
        found = demons(self_inavs[bin], self_inavs[0], fields[bin], grid.fov_mm, levels)
        fields[bin] = resample_smooth(found, grid.shape)
    return Registration(grid, fields, np.array(self_inavs))


def register_guided(
    measurements: Measurements, breathing: Breathing, progress: Callable[[float], None]
) -> Registration:
    """Demons on the bins' mean iNAVs, whose aliasing matches, and then on self-iNAVs, which are finer.

    A bin alone is undersampled, and demons would fit its aliasing. So each self-iNAV starts from the image of all
    bins, warped to that bin, and is then fitted to the bin's own data.
    """
    coarse = measurements.coarsened(SELF_INAV_VOXEL_MM)
    grid = coarse.grid
    fields = np.array([_on_grid(field, breathing.inav_grid, grid) for field in _inav_fields(breathing)])
    progress(0.4)
    states = by_bin(breathing, fields)
    joint = coarse.solve(states, iterations=4)
    self_inavs = np.array([_self_inav(coarse, state, joint) for state in states])
    progress(0.7)
    for bin in range(1, len(states)):
        found = demons(self_inavs[bin], self_inavs[0], fields[bin], grid.fov_mm, [(5.0, 6)])
        fields[bin] = resample_smooth(found, grid.shape)
    return Registration(grid, fields, self_inavs)


def _inav_fields(breathing: Breathing) -> list[Array]:
    """Each bin's search starts from the field of the bin before, scaled by the heart's travel."""
    reference, *others = breathing.mean_inavs
    travel = np.linalg.norm(centres(breathing.shifts_mm, breathing.bins), axis=1)
    fields = [np.zeros((3, *reference.shape), np.float32)]
    for bin, image in enumerate(others, 1):
        start = fields[-1] * np.float32(min(travel[bin] / max(travel[bin - 1], 1e-3), 2))
        fields.append(demons(image, reference, start, breathing.inav_grid.fov_mm, [(10.0, 30), (6.0, 10)]))
    return fields


def _self_inav(measurements: Measurements, state: State, joint: Array) -> Array:
    sense, data = measurements.term(state)
    start = measurements.motion(state).forward(joint)
    change = conjugate_gradient(sense.normal, sense.adjoint(data - sense.forward(start)), 3)
    return backend.to_host(abs(start + change))


def _on_grid(field_mm: Array, source: Grid, target: Grid) -> Array:
    """A field over one field of view, on the grid of another; beyond its edge it keeps the edge's value."""
    field_mm = resample_smooth(field_mm, source.shape)
    matrices = [
        np.stack([np.interp(new, old, unit) for unit in np.eye(len(old))], axis=1).astype(np.float32)
        for old, new in zip(source.axes_mm(), target.axes_mm(), strict=True)
    ]
    return apply_along_axes(matrices, field_mm)
