"""Interpolation and spreading on a GPU, as SENSE, the warp and the density weights use them."""

import numpy as np

from nrmc_core.arrays import Array, RealArray, Shape
from nrmc_core.operators.gpu.launch import cuda_kernel, launch
from nrmc_core.runtime import backend

RUN = 16
"""The points that one thread spreads in turn. On an H100, runs of 8 or 16 were the quickest."""


class Gridding:
    """Interpolates a periodic grid of `cells` at scattered points, or spreads them onto it, for several channels.

    A grid is [channel, *cells] and the values are [point, channel], both C-contiguous, and both float32 or both
    complex64. The values may have more channels than the grid, whose own then start at `first`. The points are not
    sorted, since those along a readout or a row of voxels are neighbours already.

    Args:
        cells: Three axes. A first one of a single cell is not interpolated.
        positions: [3, point] float32 in cells, on the GPU.
        table: [phase, tap] on the host; see `GriddingKernel`.
        weights: [point] float32 factors of the values, on the GPU.
    """

    def __init__(self, cells: Shape, positions: RealArray, table: RealArray, weights: RealArray | None = None) -> None:
        self._cells, self._points, self._width = cells, positions.shape[1], table.shape[1]
        self._geometry = positions, self._points, weights, backend.constant_for(positions, table)

    def interpolate(self, grid: Array, values: Array, first: int = 0) -> None:
        """Interpolate the `grid` at the points, and overwrite the channels of `values` from `first` on."""
        self._run("interpolate", self._points, 1, grid, values, first)

    def spread(self, grid: Array, values: Array, first: int = 0) -> None:
        """Add the adjoint of `interpolate` to the `grid`."""
        self._run("spread", -(-self._points // RUN), self._width, grid, values, first)

    def _run(self, name: str, items: int, lanes_per_part: int, grid: Array, values: Array, first: int) -> None:
        parts = grid.dtype.itemsize // 4
        kernel = cuda_kernel("gridding.cu", name, WIDTH=self._width, PARTS=parts, RUN=RUN)
        arguments = grid.view(np.float32), self._cells, values.view(np.float32), values.shape[-1], first
        launch(kernel, (len(grid), items), lanes_per_part * parts, *arguments, *self._geometry)


def positions_in(cells: Shape, cycles: RealArray) -> RealArray:
    """Convert `cycles` [point, 2 or 3], which are shares of the grid's last axes, to [3, point] float32 in cells."""
    positions: RealArray = backend.namespace(cycles).zeros((3, len(cycles)), np.float32)
    for axis in range(-cycles.shape[1], 0):
        positions[axis] = cycles[:, axis] * np.float32(cells[axis])
    return positions


class DeviceCrowding:
    """`Crowding` on a GPU. It takes and gives one value for each of `cycles` [sample, 3], in their own order."""

    def __init__(self, cycles: RealArray, cells: Shape, table: RealArray) -> None:
        self._cells, self._gridding = cells, Gridding(cells, positions_in(cells, cycles), table)

    def __call__(self, weights: RealArray) -> RealArray:
        xp = backend.namespace(weights)
        grid, crowding = xp.zeros((1, *self._cells), np.float32), xp.empty(len(weights), np.float32)
        self._gridding.spread(grid, xp.ascontiguousarray(weights)[:, None])
        self._gridding.interpolate(grid, crowding[:, None])
        return crowding
