"""Density weights by the iteration of Pipe and Menon (1999)."""

import math
from collections.abc import Callable

import numpy as np

from nrmc_core.arrays import RealArray, Shape
from nrmc_core.operators.cpu.crowding import WIDTH, Crowding
from nrmc_core.operators.gpu.gridding import DeviceCrowding
from nrmc_core.operators.taps import PHASES
from nrmc_core.runtime import backend

OVERSAMPLING = 1.5
"""The cells of the density's grid in one Nyquist cell, along each axis. The cubic B-spline's squares sum to about 0.48,
so a lone sample gets the weight of `(1 / (0.48 * 1.5))^3`, under three Nyquist cells in 3D. That cap keeps undersampled
k-space from amplifying its noise.
"""
ITERATIONS = 8
"""The steps of the iteration. It is a judgement: the first gives the density, and later ones correct where it changes
within a kernel's width. The weights only precondition a solve, and need not be exact.
"""


def density_weights(shape: Shape, trajectory: RealArray, merits: RealArray | None = None) -> RealArray:
    """Return density compensation weights [sample] for `trajectory` [sample, 3] in cycles per voxel.

    The iteration is `w <- w / (C w)`, where C convolves the samples with a kernel by way of a grid. A weight is then
    the volume of k-space that its sample stands for, so F^H W F has a diagonal of 1 if k-space is fully sampled. The
    result is float32, on the device that holds the trajectory.

    The iteration starts from `merits` [sample], or from 1. Samples that lie together therefore share their volume in
    proportion to their merits, while a lone sample's weight does not depend on its merit.
    """
    xp = backend.namespace(trajectory)
    cells_per_cycle = [n * OVERSAMPLING * (n > 1) for n in shape]
    cells, positions = _on_padded_grid(trajectory, cells_per_cycle)
    start = xp.ones(len(positions), np.float32) if merits is None else merits.astype(np.float32)
    table = np.stack(_cubic_b_spline(np.arange(PHASES, dtype=np.float32) / PHASES), axis=1)
    if backend.on_host(trajectory):
        crowding, weights = Crowding(positions, cells, table), start
        weights[crowding.origin] = _pipe_menon(crowding, start[crowding.origin])
    else:
        weights = _pipe_menon(DeviceCrowding(positions, cells, table), start)
    # Along a flat axis, the kernel's squares sum to a half.
    return weights * np.float32(math.prod(1 / scale if scale else 0.5 for scale in cells_per_cycle))


def _on_padded_grid(trajectory: RealArray, cells_per_cycle: list[float]) -> tuple[Shape, RealArray]:
    """Return a grid on which no sample's kernel wraps round, and the positions [sample, 3] as shares of it."""
    reach = float(abs(trajectory).max()) if len(trajectory) else 0
    middle = [math.ceil(reach * scale) + WIDTH for scale in cells_per_cycle]
    cells, positions = tuple(2 * half + 1 for half in middle), trajectory.astype(np.float32)
    for axis in range(3):
        positions[:, axis] = (positions[:, axis] * cells_per_cycle[axis] + middle[axis]) / cells[axis]
    return cells, positions


def _pipe_menon(crowding: Callable[[RealArray], RealArray], weights: RealArray) -> RealArray:
    for _ in range(ITERATIONS):
        weights /= crowding(weights)
    return weights


def _cubic_b_spline(t: RealArray) -> list[RealArray]:
    """The B-spline's weights for the four cells about a point that lies `t` past the second."""
    return [(1 - t) ** 3 / 6, (4 - 6 * t**2 + 3 * t**3) / 6, (4 - 6 * (1 - t) ** 2 + 3 * (1 - t) ** 3) / 6, t**3 / 6]
