"""Interpolation of one complex volume at scattered points, and its adjoint.

A row of the kernel is one vector of up to eight cells, so each row of the grid ends in eight that repeat its start.
"""

import numpy as np
from numba.extending import register_jitable

from nrmc_core.arrays import Array, ComplexArray, Shape
from nrmc_core.operators.cpu.simd import (
    FLOATS,
    LANES,
    as_floats,
    element,
    kernel,
    lane_sum,
    load_taps,
    prefetch,
    repeat,
    store,
)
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
        return self._add_adjoint(y, np.zeros(self.input_shape, np.complex64))

    def _add_adjoint(self, y: ComplexArray, total: ComplexArray) -> ComplexArray:
        total = np.ascontiguousarray(total, np.complex64)
        parallel_ranges(_spread, len(total), as_floats(total), as_floats(y), *self._geometry)
        return total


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
    pitch, count = 2 * _row_cells(shape[2]), positions.shape[1]
    for point in range(start, stop):
        z, z_phase = locate(element(positions, point), shape[0], len(taps))
        y, y_phase = locate(element(positions, count + point), shape[1], len(taps))
        x, x_phase = locate(element(positions, 2 * count + point), shape[2], len(taps))
        row = load_taps(table, x_phase * FLOATS, taps)
        total = repeat(row, 0.0, 0.0)
        if z + len(taps) <= shape[0] and y + len(taps) <= shape[1]:  # Nearly always, and quicker.
            for a in range(len(taps)):
                at = ((z + a) * shape[1] + y) * pitch + 2 * x
                prefetch(grid, at + (len(taps) + point % 2) * pitch)
                across = load_taps(grid, at, taps) * element(table, y_phase * FLOATS)
                for b in range(1, len(taps)):
                    across = across + load_taps(grid, at + b * pitch, taps) * element(table, y_phase * FLOATS + 2 * b)
                total = total + across * element(table, z_phase * FLOATS + 2 * a)
        else:
            for a in range(min(len(taps), shape[0])):
                weight = element(table, z_phase * FLOATS + 2 * a) if shape[0] > 1 else np.float32(1)
                for b in range(len(taps)):
                    at = (wrapped(z + a, shape[0]) * shape[1] + wrapped(y + b, shape[1])) * pitch + 2 * x
                    total = total + load_taps(grid, at, taps) * (weight * element(table, y_phase * FLOATS + 2 * b))
        values[np.uint64(2 * point)], values[np.uint64(2 * point + 1)] = lane_sum(total * row)


@kernel
def _spread(
    start: int, stop: int, grid: Array, values: Array, shape: Shape, positions: Array, table: Array, taps: Shape
) -> None:
    """Add to the planes `start:stop`. Each plane has one writer, so sums do not depend on the thread count."""
    pitch, count = 2 * _row_cells(shape[2]), positions.shape[1]
    for turn in range(count + -count % 128):
        # Every fourth of 128 in turn: to read cells that a neighbour has only just written would stall.
        point = turn & ~127 | turn % 32 * 4 | turn % 128 // 32
        if point >= count:
            continue
        z, z_phase = locate(element(positions, point), shape[0], len(taps))
        if z + len(taps) <= start or (z >= stop and z + len(taps) <= shape[0]):
            continue
        y, y_phase = locate(element(positions, count + point), shape[1], len(taps))
        x, x_phase = locate(element(positions, 2 * count + point), shape[2], len(taps))
        row = load_taps(table, x_phase * FLOATS, taps)
        row = row * repeat(row, element(values, 2 * point), element(values, 2 * point + 1))
        if start <= z <= stop - len(taps) and y + len(taps) <= shape[1]:
            for a in range(len(taps)):
                at, across = ((z + a) * shape[1] + y) * pitch + 2 * x, row * element(table, z_phase * FLOATS + 2 * a)
                prefetch(grid, at + (len(taps) + turn // 32 % 2) * pitch)
                for b in range(len(taps)):
                    share = across * element(table, y_phase * FLOATS + 2 * b)
                    store(grid, at + b * pitch, load_taps(grid, at + b * pitch, taps) + share)
            continue
        for a in range(min(len(taps), shape[0])):
            plane = wrapped(z + a, shape[0])
            if start <= plane < stop:
                across = row * (element(table, z_phase * FLOATS + 2 * a) if shape[0] > 1 else np.float32(1))
                for b in range(len(taps)):
                    at = (plane * shape[1] + wrapped(y + b, shape[1])) * pitch + 2 * x
                    store(grid, at, load_taps(grid, at, taps) + across * element(table, y_phase * FLOATS + 2 * b))
