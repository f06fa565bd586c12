"""Kernels for the SENSE operator. Coils are the innermost axis, so eight of them share every instruction.

Arrays are flat float32 views of complex ones. Each kernel does the share `start:stop` of its work.
`taps` is a tuple as long as the kernel is wide, which makes the width a constant to the compiler.
"""

from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import Array, Shape
from nrmc_core.operators.cpu.lane_fft import LinePlan, line_buffer, transform_columns, transform_line
from nrmc_core.operators.cpu.simd import (
    FLOATS,
    kernel,
    lane_sum,
    load,
    load_near_end,
    repeat,
    splat,
    store,
    swap,
    times,
)
from nrmc_core.operators.cpu.taps import locate, wrapped

TILE = 12
"""Samples are visited in columns of this many cells across, whose part of the grid stays in the cache."""


class Coils(NamedTuple):
    """Up to eight neighbouring coils of an array whose last axis is the coil."""

    pitch: int
    first: int
    length: int
    """All three count floats."""


class Samples(NamedTuple):
    """Samples in the order of the grid cells that they touch."""

    cells: Array
    """[sample, 3] int16: the first cell on each axis."""
    phases: Array
    """[sample, 3] int16: rows of the kernel's table."""
    weights: Array
    origin: Array
    """[sample] each one's index in the data."""
    tile_starts: Array
    """The first sample of each run of `TILE` planes, then the count of samples."""


@kernel
def locate_samples(start: int, stop: int, cycles: Array, shape: Shape, width: int, cells: Array, phases: Array) -> None:
    for sample in range(start, stop):
        for axis in range(3):
            position = cycles[sample, axis] * np.float32(shape[axis])
            cells[sample, axis], phases[sample, axis] = locate(position, shape[axis], width)


@kernel
def expand_planes(
    start: int, stop: int, image: Array, maps: Array, coils: Coils, scales: tuple[Array, ...],
    grid: Array, plans: tuple[LinePlan, ...],
) -> None:  # fmt: skip
    """Image planes times the maps and the deapodisation, padded and transformed along read and phase."""
    slices, rows, columns = plans
    height, width = len(rows.twiddles), len(columns.twiddles)
    line, buffer, scratch = line_buffer(columns), line_buffer(rows), np.empty(FLOATS, np.float32)
    for z in range(start, stop):
        plane = slices.inputs[z] * height * width * FLOATS
        for y in range(len(rows.inputs)):
            for x in range(columns.inputs[-1] + 1, columns.inputs[0] or width):
                store(line, x * FLOATS, splat(0.0))
            for x in range(len(columns.inputs)):
                voxel = (z * len(rows.inputs) + y) * len(columns.inputs) + x
                scale = scales[0][z] * scales[1][y] * scales[2][x]
                sensitivity = load_near_end(maps, voxel * coils.pitch + coils.first, scratch)
                value = times(sensitivity, image[2 * voxel] * scale, image[2 * voxel + 1] * scale)
                store(line, columns.inputs[x] * FLOATS, value)
            transform_line(line, 0, columns.radices, columns.twiddles, columns.sign)
            row = plane + rows.inputs[y] * width * FLOATS
            for x in range(width):
                store(grid, row + x * FLOATS, load(line, columns.landed[x] * FLOATS))
        transform_columns(grid, plane, width * FLOATS, width, rows, buffer)


@kernel
def combine_planes(
    start: int, stop: int, image: Array, maps: Array, coils: Coils, scales: tuple[Array, ...],
    grid: Array, plans: tuple[LinePlan, ...],
) -> None:  # fmt: skip
    """The adjoint of `expand_planes`, added to the image. Unused lanes of the grid hold zeros."""
    slices, rows, columns = plans
    height, width = len(rows.twiddles), len(columns.twiddles)
    line, buffer, scratch = line_buffer(columns), line_buffer(rows), np.empty(FLOATS, np.float32)
    for z in range(start, stop):
        plane = slices.outputs[z] * height * width * FLOATS
        transform_columns(grid, plane, width * FLOATS, width, rows, buffer)
        for y in range(len(rows.outputs)):
            row = plane + rows.outputs[y] * width * FLOATS
            for x in range(width):
                store(line, x * FLOATS, load(grid, row + x * FLOATS))
            transform_line(line, 0, columns.radices, columns.twiddles, columns.sign)
            for x in range(len(columns.outputs)):
                voxel = (z * len(rows.outputs) + y) * len(columns.outputs) + x
                scale = scales[0][z] * scales[1][y] * scales[2][x]
                sensitivity = load_near_end(maps, voxel * coils.pitch + coils.first, scratch)
                value = load(line, columns.landed[x] * FLOATS)
                direct, crossed = value * sensitivity, swap(value) * sensitivity * repeat(1.0, -1.0)
                real, imag = lane_sum(
                    (direct + swap(direct)) * repeat(1.0, 0.0) + (crossed + swap(crossed)) * repeat(0.0, 1.0)
                )
                image[2 * voxel] += real * scale
                image[2 * voxel + 1] += imag * scale


@kernel
def interpolate_samples(
    start: int, stop: int, grid: Array, shape: Shape, samples: Samples, table: Array, taps: Shape,
    data: Array, coils: Coils,
) -> None:  # fmt: skip
    scratch = np.empty(FLOATS, np.float32)
    cells, phases, weights, origin, _ = samples
    for sample in range(start, stop):
        total = splat(0.0)
        y, x = np.int64(cells[sample, 1]), np.int64(cells[sample, 2])
        row_phase, column_phase = np.uint64(phases[sample, 1]), np.uint64(phases[sample, 2])
        for a in range(min(len(taps), shape[0])):
            plane = wrapped(cells[sample, 0] + a, shape[0]) * shape[1]
            plane_weight = table[phases[sample, 0], a] if shape[0] > 1 else np.float32(1)
            for b in range(len(taps)):
                row = (plane + wrapped(y + b, shape[1])) * shape[2]
                along = splat(0.0)
                for c in range(len(taps)):
                    at = (row + wrapped(x + c, shape[2])) * FLOATS
                    along = along + load(grid, at) * splat(table[column_phase, c])
                total = total + along * splat(plane_weight * table[row_phase, b])
        total, target = total * splat(weights[sample]), origin[sample] * coils.pitch + coils.first
        if coils.length == FLOATS:
            store(data, target, total)
        else:
            store(scratch, 0, total)
            for part in range(coils.length):
                data[target + part] = scratch[part]


@kernel
def spread_samples(
    start: int, stop: int, grid: Array, shape: Shape, samples: Samples, table: Array, taps: Shape,
    data: Array, coils: Coils,
) -> None:  # fmt: skip
    """Fill the planes `start:stop`. Each plane has one writer, so sums do not depend on the thread count."""
    scratch = np.zeros(FLOATS, np.float32)
    scratch[: coils.length] = 1
    used = load(scratch, 0)
    cells, phases, weights, origin, tile_starts = samples
    depth, area = min(len(taps), shape[0]), shape[1] * shape[2]
    for cell in range(start * area, stop * area):
        store(grid, cell * FLOATS, splat(0.0))
    for wrap in (shape[0], 0):  # kernels that run off the last plane come back on the first
        first, last = max(start - depth + 1 + wrap, 0), min(stop + wrap, shape[0])
        if first >= last:
            continue
        for sample in range(tile_starts[first // TILE], tile_starts[(last - 1) // TILE + 1]):
            z, y, x = cells[sample, 0] - wrap, np.int64(cells[sample, 1]), np.int64(cells[sample, 2])
            if z + depth <= start or z >= stop:
                continue
            value = load_near_end(data, origin[sample] * coils.pitch + coils.first, scratch)
            value = value * used * splat(weights[sample])
            row_phase, column_phase = np.uint64(phases[sample, 1]), np.uint64(phases[sample, 2])
            for a in range(max(0, start - z), min(depth, stop - z)):
                plane_weight = table[phases[sample, 0], a] if shape[0] > 1 else np.float32(1)
                for b in range(len(taps)):
                    row = (z + a) * area + wrapped(y + b, shape[1]) * shape[2]
                    along = value * splat(plane_weight * table[row_phase, b])
                    for c in range(len(taps)):
                        at = (row + wrapped(x + c, shape[2])) * FLOATS
                        store(grid, at, load(grid, at) + along * splat(table[column_phase, c]))
