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
"""With a cubic kernel, this caps a lone sample's weight near that of one Nyquist cell."""
ITERATIONS = 8


def density_weights(shape: Shape, trajectory: RealArray, merits: RealArray | None = None) -> RealArray:
    """[sample] float32 for `trajectory` [sample, 3] in cycles per voxel, on the device that holds it.

    Scaled so that the weighted NUFFT's normal operator has a diagonal of 1 where k-space is fully sampled. Samples
    that lie together share their weight by their `merits` [sample], and a lone one keeps its own whatever that is.
    """
    xp = backend.namespace(trajectory)
    cells_per_cycle = [n * OVERSAMPLING * (n > 1) for n in shape]
    reach = float(abs(trajectory).max()) if len(trajectory) else 0
    middle = [math.ceil(reach * scale) + WIDTH for scale in cells_per_cycle]
    cells, positions = tuple(2 * half + 1 for half in middle), trajectory.astype(np.float32)
    for axis in range(3):
        positions[:, axis] = (positions[:, axis] * cells_per_cycle[axis] + middle[axis]) / cells[axis]
    start = xp.ones(len(positions), np.float32) if merits is None else merits.astype(np.float32)
    table = np.stack(_cubic(np.arange(PHASES, dtype=np.float32) / PHASES), axis=1)
    if backend.on_host(trajectory):
        crowding, weights = Crowding(positions, cells, table), start
        weights[crowding.origin] = _iterated(crowding, start[crowding.origin])
    else:
        weights = _iterated(DeviceCrowding(positions, cells, table), start)
    # Along a flat axis, the kernel's squares sum to a half.
    return weights * np.float32(math.prod(1 / scale if scale else 0.5 for scale in cells_per_cycle))


def _iterated(crowding: Callable[[RealArray], RealArray], weights: RealArray) -> RealArray:
    for _ in range(ITERATIONS):
        weights /= crowding(weights)
    return weights


def _cubic(t: RealArray) -> list[RealArray]:
    """The B-spline's weights for the four cells about a point that lies `t` past the second."""
    return [(1 - t) ** 3 / 6, (4 - 6 * t**2 + 3 * t**3) / 6, (4 - 6 * (1 - t) ** 2 + 3 * (1 - t) ** 3) / 6, t**3 / 6]
