"""Density weights by the iteration of Pipe and Menon (1999)."""

import math

import numpy as np

from nrmc_core.arrays import RealArray, Shape
from nrmc_core.operators.cpu.point_gridding import Interpolation
from nrmc_core.operators.cpu.simd import LANES
from nrmc_core.operators.cpu.taps import PHASES

OVERSAMPLING = 1.5
"""With a cubic kernel, this caps a lone sample's weight near that of one Nyquist cell."""
ITERATIONS = 8


def density_weights(shape: Shape, trajectory: RealArray) -> RealArray:
    """[sample] float32 for `trajectory` [sample, 3] in cycles per voxel.

    Scaled so that the weighted NUFFT's normal operator is near the identity where k-space is fully sampled.
    """
    flat = [n == 1 for n in shape]
    # The margin keeps opposite edges of k-space from counting each other.
    cells = tuple(1 if axis == 0 and n == 1 else math.ceil(n * OVERSAMPLING) + LANES for axis, n in enumerate(shape))
    positions = (trajectory * np.where(flat, 0, np.multiply(shape, OVERSAMPLING)).astype(np.float32)).T
    positions = positions + np.array(cells, np.float32)[:, None] // 2
    smoothing = Interpolation(positions, cells, _cubic_table(), 4)
    weights = np.ones(len(trajectory), np.float32)
    for _ in range(ITERATIONS):
        weights /= smoothing.forward(smoothing.adjoint(weights)).real
    # On a flat axis that is gridded all the same, the kernel's squares sum to a half.
    cell_volume = math.prod(1 / (n * OVERSAMPLING) if n > 1 else 0.5 if axis else 1 for axis, n in enumerate(shape))
    return weights * np.float32(cell_volume)


def _cubic_table() -> RealArray:
    t = np.arange(PHASES) / PHASES
    taps = [(1 - t) ** 3, 4 - 6 * t**2 + 3 * t**3, 4 - 6 * (1 - t) ** 2 + 3 * (1 - t) ** 3, t**3]
    return np.pad(np.stack(taps, axis=1) / 6, [(0, 0), (0, LANES - 4)]).astype(np.float32)
