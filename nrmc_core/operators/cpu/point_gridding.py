"""Interpolation of one complex volume at scattered points, and its adjoint.

A row of the kernel is one vector, so each row of the grid ends in eight cells that repeat its start.
"""

import numpy as np
from numba.extending import register_jitable

from nrmc_core.arrays import Array, ComplexArray, Shape
from nrmc_core.operators.cpu.simd import FLOATS, LANES, as_floats, kernel, lane_sum, load, repeat, splat, store
from nrmc_core.operators.cpu.taps import locate, wrapped
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.threads import parallel_ranges


class Interpolation(LinearOperator):
    """From a periodic grid to `positions` [3, ...], in cells. The input is `grid_shape` with the repeated cells.

    `table` [phase, 8] holds the weights of `width` cells; see `GriddingKernel`.
    """

    def __init__(self, positions: Array, grid_shape: Shape, table: Array, width: int) -> None:
        self.input_shape, self.output_shape = with_repeats(grid_shape), positions.shape[1:]
        positions = np.ascontiguousarray(positions, np.float32).reshape(3, -1)
        self._geometry = grid_shape, positions, table.repeat(2, axis=1).reshape(-1), (0,) * width

    def _forward(self, x: ComplexArray) -> ComplexArray:
        values = np.empty(self.output_shape, np.complex64)
        parallel_ranges(_interpolate, values.size, as_floats(x), as_floats(values), *self._geometry)
        return values

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        grid = np.zeros(self.input_shape, np.complex64)
        parallel_ranges(_spread, len(grid), as_floats(grid), as_floats(y), *self._geometry)
        return grid


def with_repeats(grid_shape: Shape) -> Shape:
    """Rows are also rounded up to whole vectors."""
    return (*grid_shape[:-1], _row_cells(grid_shape[-1]))


@register_jitable
def _row_cells(width: int) -> int:
    return (width + 2 * LANES - 1) // LANES * LANES


@kernel
def _interpolate(
    start: int, stop: int, grid: Array, values: Array, shape: Shape, positions: Array, table: Array, taps: Shape
) -> None:
    pitch = 2 * _row_cells(shape[2])
    for point in range(start, stop):
        z, z_phase = locate(positions[0, point], shape[0], len(taps))
        y, y_phase = locate(positions[1, point], shape[1], len(taps))
        x, x_phase = locate(positions[2, point], shape[2], len(taps))
        total = splat(0.0)
        for a in range(min(len(taps), shape[0])):
            plane = wrapped(z + a, shape[0]) * shape[1] * pitch + 2 * x
            across = splat(0.0)
            for b in range(len(taps)):
                row = load(grid, plane + wrapped(y + b, shape[1]) * pitch)
                across = across + row * splat(table[np.uint64(y_phase * FLOATS + 2 * b)])
            total = total + across * splat(
                table[np.uint64(z_phase * FLOATS + 2 * a)] if shape[0] > 1 else np.float32(1)
            )
        values[2 * point], values[2 * point + 1] = lane_sum(total * load(table, x_phase * FLOATS))


@kernel
def _spread(
    start: int, stop: int, grid: Array, values: Array, shape: Shape, positions: Array, table: Array, taps: Shape
) -> None:
    """Add to the planes `start:stop`. Each plane has one writer, so sums do not depend on the thread count."""
    pitch = 2 * _row_cells(shape[2])
    for point in range(positions.shape[1]):
        z, z_phase = locate(positions[0, point], shape[0], len(taps))
        if z + len(taps) <= start or (z >= stop and z + len(taps) <= shape[0]):
            continue
        y, y_phase = locate(positions[1, point], shape[1], len(taps))
        x, x_phase = locate(positions[2, point], shape[2], len(taps))
        row = repeat(values[2 * point], values[2 * point + 1]) * load(table, x_phase * FLOATS)
        for a in range(min(len(taps), shape[0])):
            plane = wrapped(z + a, shape[0])
            if start <= plane < stop:
                across = row * splat(table[np.uint64(z_phase * FLOATS + 2 * a)] if shape[0] > 1 else np.float32(1))
                for b in range(len(taps)):
                    at = (plane * shape[1] + wrapped(y + b, shape[1])) * pitch + 2 * x
                    store(grid, at, load(grid, at) + across * splat(table[np.uint64(y_phase * FLOATS + 2 * b)]))
