"""Two still arms beside the body, beyond the field of view."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.simulation.canvas import open_mesh_mm
from nrmc_core.simulation.encoding import Encoder
from nrmc_core.simulation.hardware import CoilArray, slab_profile
from nrmc_core.simulation.thorax import BLOOD, BONE, FAT, MUSCLE

RADIUS_MM = 34.0
BOX_MM = 110.0
"""The width of the small grid on which each arm is computed. It holds the arm and its slant."""


def arm_samples(grid: Grid, coils: CoilArray, trajectory_per_mm: RealArray, fat: bool) -> ComplexArray:
    """Return the k-space [coil, sample] of both arms' water or, with `fat`, of their fat at unit signal.

    Each arm is computed on a small grid of its own, and a phase ramp moves it beside the body.
    """
    shape = (grid.shape[0], *(2 * round(BOX_MM / size / 2) for size in grid.voxel_mm[1:]))
    encoder = Encoder(Grid(shape, tuple(shape * grid.voxel_mm)))
    slice_mm, phase_mm, read_mm = open_mesh_mm(encoder.fine_grid)
    data = np.zeros((1, len(trajectory_per_mm)), np.complex64)
    for side in (-1, 1):
        centre_mm = np.array([0, 12 + 9 * side, side * (grid.fov_mm[2] / 2 + 1.25 * RADIUS_MM)], np.float32)
        across_mm = (phase_mm - 0.1 * slice_mm) + 1j * (read_mm + 0.08 * side * slice_mm)
        skin, muscle, bone, artery = (
            np.clip(0.5 + (radius_mm - abs(across_mm - at_mm)) / float(grid.voxel_mm.max()), 0, 1)
            for radius_mm, at_mm in ((RADIUS_MM, 0), (RADIUS_MM - 5, 0), (10, 5), (3.5, -12 - 12j * side))
        )
        water = FAT * (skin - muscle) + MUSCLE * (muscle - bone - artery) + BONE * bone + BLOOD * artery
        tissue = (skin - muscle if fat else water) * slab_profile(2 * slice_mm / grid.fov_mm[0])
        maps = coils.maps([axis + at for axis, at in zip((slice_mm, phase_mm, read_mm), centre_mm, strict=True)])
        ramp = np.exp(-2j * np.pi * (trajectory_per_mm @ centre_mm))
        data = data + encoder.samples(tissue.astype(np.complex64), maps, trajectory_per_mm) * ramp
    return data.astype(np.complex64)
