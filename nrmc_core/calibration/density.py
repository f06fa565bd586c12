"""Density weights by the iteration of Pipe and Menon (1999)."""

import math
from itertools import product

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import RealArray, Shape
from nrmc_core.operators.cpu.crowding import WIDTH, Crowding
from nrmc_core.operators.cpu.taps import PHASES

OVERSAMPLING = 1.5
"""With a cubic kernel, this caps a lone sample's weight near that of one Nyquist cell."""
ITERATIONS = 8


def density_weights(shape: Shape, trajectory: RealArray, merits: RealArray | None = None) -> RealArray:
    """[sample] float32 for `trajectory` [sample, 3] in cycles per voxel, on the device that holds it.

    Scaled so that the weighted NUFFT's normal operator has a diagonal of 1 where k-space is fully sampled. Samples
    that lie together share their weight by their `merits` [sample], and a lone one keeps its own whatever that is.
    """
    xp = backend.namespace(trajectory)
    cells_per_cycle = [n * OVERSAMPLING * (n > 1) for n in shape]
    middle = [
        math.ceil(float(abs(trajectory).max()) * scale) + WIDTH if len(trajectory) else 0 for scale in cells_per_cycle
    ]
    positions = trajectory.astype(np.float32)
    for axis in range(3):
        positions[:, axis] = positions[:, axis] * cells_per_cycle[axis] + middle[axis]
    iterate = _on_host if backend.on_host(trajectory) else _on_device
    start = xp.ones(len(positions), np.float32) if merits is None else merits.astype(np.float32, copy=False)
    weights = iterate(positions, tuple(2 * half + 1 for half in middle), start)
    # Along a flat axis, the kernel's squares sum to a half.
    return weights * np.float32(math.prod(1 / scale if scale else 0.5 for scale in cells_per_cycle))


def _on_host(positions: RealArray, cells: Shape, start: RealArray) -> RealArray:
    positions /= np.array(cells, np.float32)
    crowding = Crowding(positions, cells, np.stack(_cubic(np.arange(PHASES, dtype=np.float32) / PHASES), axis=1))
    weights = start[crowding.origin]
    for _ in range(ITERATIONS):
        weights /= crowding(weights)
    weights[crowding.origin] = weights.copy()
    return weights


def _on_device(positions: RealArray, cells: Shape, weights: RealArray) -> RealArray:
    """The same, one tap of the kernel at a time for all samples."""
    xp, strides = backend.namespace(positions), (cells[1] * cells[2], cells[2], 1)
    floors = xp.floor(positions)
    corner = sum(floors[:, axis].astype(np.int32) * stride for axis, stride in enumerate(strides)) - sum(strides)
    z, y, x = (_cubic(positions[:, axis] - floors[:, axis]) for axis in range(3))
    taps = [(a * strides[0] + b * strides[1] + c, z[a], y[b], x[c]) for a, b, c in product(range(WIDTH), repeat=3)]
    for _ in range(ITERATIONS):
        grid = xp.zeros(math.prod(cells), np.float32)
        for offset, a, b, c in taps:
            xp.add.at(grid[offset:], corner, weights * a * b * c)
        weights = weights / sum(xp.take(grid[offset:], corner) * a * b * c for offset, a, b, c in taps)
    return weights


def _cubic(t: RealArray) -> list[RealArray]:
    """The B-spline's weights for the four cells about a point that lies `t` past the second."""
    return [(1 - t) ** 3 / 6, (4 - 6 * t**2 + 3 * t**3) / 6, (4 - 6 * (1 - t) ** 2 + 3 * (1 - t) ** 3) / 6, t**3 / 6]
