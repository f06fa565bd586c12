"""Interpolation of one complex volume at scattered points, and its adjoint.

A row of the kernel is one vector of up to eight cells, so each row of the grid ends in eight that repeat its start.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from nrmc_core.arrays import Array, ComplexArray, Shape
from nrmc_core.operators.cpu.cells import locate, wrapped
from nrmc_core.operators.cpu.simd import (
    FLOATS,
    LANES,
    as_floats,
    element,
    inlined,
    kernel,
    lane_sum,
    load_taps,
    prefetch,
    repeat,
    store,
    subroutine,
)
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.operators.taps import PHASE_BITS, PHASES
from nrmc_core.runtime.threads import parallel_ranges

RUN = 256
"""The points whose cells are located in one vectorised loop. It affects only speed: their offsets take 8 kB, and should
stay in the first-level cache.
"""


class Interpolation(LinearOperator):
    """Interpolates a periodic grid at `positions` [3, ...], in cells. Its input shape is `with_repeats(grid_shape)`.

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
    """Return the grid's shape with eight repeated cells after each row, rounded up to whole vectors."""
    return (*grid_shape[:-1], _row_cells(grid_shape[-1]))


@register_jitable
def _row_cells(width: int) -> int:
    return (width + 2 * LANES - 1) // LANES * LANES


@subroutine
def _locate_run(first: int, stop: int, shape: Shape, positions: Array, width: int, places: Array) -> None:
    """Fill `places` [4, point] with the first cell's offset in floats, and those of its three rows in the table.

    The offset is -1 for a kernel that wraps, which is rare. This loop has no branch, so it is vectorised.
    """
    count, pitch = positions.shape[1], np.int32(2 * _row_cells(shape[2]))
    depth, height, length, back = np.int32(shape[0]), np.int32(shape[1]), np.int32(shape[2]), np.int32(width)
    for index in range(stop - first):
        z, y = _fixed(positions, first + index, width), _fixed(positions, count + first + index, width)
        x = _fixed(positions, 2 * count + first + index, width)
        plane, row, column = np.int32(z >> PHASE_BITS), np.int32(y >> PHASE_BITS), np.int32(x >> PHASE_BITS)
        spare = plane | row | column | (depth - back - plane) | (height - back - row) | (length - 1 - column)
        places[0, index] = (np.int64(plane * height + row) * pitch + 2 * column) if np.int32(spare) >= 0 else -1
        places[1, index], places[2, index] = (z & (PHASES - 1)) * FLOATS, (y & (PHASES - 1)) * FLOATS
        places[3, index] = (x & (PHASES - 1)) * FLOATS


@inlined
def _fixed(positions: Array, at: int, width: int) -> Any:
    """Return a kernel's start in fixed point, as `locate` does, but in 32 bits. What is clipped is off the grid."""
    scaled = min(max(element(positions, at) * np.float32(PHASES), np.float32(-1e9)), np.float32(2e9))
    return np.int32(np.int32(np.rint(scaled)) - np.int32((width - 2) * (PHASES // 2)))


@kernel
def _interpolate(
    start: int, stop: int, grid: Array, values: Array, shape: Shape, positions: Array, table: Array, taps: Shape
) -> None:
    pitch, places = 2 * _row_cells(shape[2]), np.empty((4, RUN), np.int64)
    for first in range(start, stop, RUN):
        _locate_run(first, min(first + RUN, stop), shape, positions, len(taps), places)
        for index in range(min(RUN, stop - first)):
            corner = element(places, index)
            if corner < 0:
                _interpolate_wrapped(first + index, grid, values, shape, positions, table, taps)
                continue
            z_row, y_row = element(places, RUN + index), element(places, 2 * RUN + index)
            along = load_taps(table, element(places, 3 * RUN + index), taps)
            total = repeat(along, 0.0, 0.0)
            for a in range(len(taps)):
                at = corner + a * shape[1] * pitch
                prefetch(grid, at + (len(taps) + (index & 1)) * pitch)
                across = load_taps(grid, at, taps) * element(table, y_row)
                for b in range(1, len(taps)):
                    across = across + load_taps(grid, at + b * pitch, taps) * element(table, y_row + 2 * b)
                total = total + across * element(table, z_row + 2 * a)
            point = np.uint64(2 * (first + index))
            values[point], values[point + np.uint64(1)] = lane_sum(total * along)


@subroutine
def _interpolate_wrapped(
    point: int, grid: Array, values: Array, shape: Shape, positions: Array, table: Array, taps: Shape
) -> None:
    z, z_phase = locate(positions[0, point], shape[0], len(taps))
    y, y_phase = locate(positions[1, point], shape[1], len(taps))
    x, x_phase = locate(positions[2, point], shape[2], len(taps))
    along, pitch = load_taps(table, x_phase * FLOATS, taps), 2 * _row_cells(shape[2])
    total = repeat(along, 0.0, 0.0)
    for a in range(min(len(taps), shape[0])):
        weight = element(table, z_phase * FLOATS + 2 * a) if shape[0] > 1 else np.float32(1)
        for b in range(len(taps)):
            at = (wrapped(z + a, shape[0]) * shape[1] + wrapped(y + b, shape[1])) * pitch + 2 * x
            total = total + load_taps(grid, at, taps) * (weight * element(table, y_phase * FLOATS + 2 * b))
    values[2 * point], values[2 * point + 1] = lane_sum(total * along)


@kernel
def _spread(
    start: int, stop: int, grid: Array, values: Array, shape: Shape, positions: Array, table: Array, taps: Shape
) -> None:
    """Add to the planes `start:stop`. Each plane has one writer, so sums do not depend on the thread count."""
    pitch, count, places = 2 * _row_cells(shape[2]), positions.shape[1], np.empty((4, RUN), np.int64)
    plane = shape[1] * pitch
    for first in range(0, count, RUN):
        _locate_run(first, min(first + RUN, count), shape, positions, len(taps), places)
        # Every fourth in turn: to read cells that a neighbour has only just written would stall.
        for sweep in range(4):
            for index in range(sweep, min(RUN, count - first), 4):
                corner, point = element(places, index), first + index
                if corner < 0:
                    _spread_wrapped(point, start, stop, grid, values, shape, positions, table, taps)
                elif (start - len(taps) + 1) * plane <= corner < stop * plane:
                    z_row, y_row = element(places, RUN + index), element(places, 2 * RUN + index)
                    along = load_taps(table, element(places, 3 * RUN + index), taps)
                    along = along * repeat(along, element(values, 2 * point), element(values, 2 * point + 1))
                    for a in range(len(taps)):
                        at, across = corner + a * plane, along * element(table, z_row + 2 * a)
                        if start * plane <= at < stop * plane:
                            prefetch(grid, at + (len(taps) + (sweep & 1)) * pitch)
                            for b in range(len(taps)):
                                share = across * element(table, y_row + 2 * b)
                                store(grid, at + b * pitch, load_taps(grid, at + b * pitch, taps) + share)


@subroutine
def _spread_wrapped(
    point: int, start: int, stop: int, grid: Array, values: Array, shape: Shape, positions: Array, table: Array,
    taps: Shape,
) -> None:  # fmt: skip
    z, z_phase = locate(positions[0, point], shape[0], len(taps))
    y, y_phase = locate(positions[1, point], shape[1], len(taps))
    x, x_phase = locate(positions[2, point], shape[2], len(taps))
    along, pitch = load_taps(table, x_phase * FLOATS, taps), 2 * _row_cells(shape[2])
    along = along * repeat(along, values[2 * point], values[2 * point + 1])
    for a in range(min(len(taps), shape[0])):
        plane = wrapped(z + a, shape[0])
        if start <= plane < stop:
            across = along * (element(table, z_phase * FLOATS + 2 * a) if shape[0] > 1 else np.float32(1))
            for b in range(len(taps)):
                at = (plane * shape[1] + wrapped(y + b, shape[1])) * pitch + 2 * x
                store(grid, at, load_taps(grid, at, taps) + across * element(table, y_phase * FLOATS + 2 * b))
