"""FFTs of eight lines at once, such as one from each coil, that skip the zero padding of an oversampled grid.

A library FFT must first transpose coils into lanes and cannot fuse the padding or the coil maps.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from nrmc_core.arrays import Array, Shape
from nrmc_core.operators.cpu.simd import FLOATS, Vector, inlined, kernel, load, repeat, splat, store, swap

LINES_AT_ONCE = 8
"""Neighbouring lines fetched together, so that strided reads come in runs."""


class LinePlan(NamedTuple):
    """One direction of the transform along one axis."""

    radices: Array
    twiddles: Array
    """[length, 2] cosine and sine of 2 pi j / length."""
    sign: float
    inputs: Array
    """Elements that are read; the others count as zero."""
    outputs: Array
    """Elements that are wanted."""
    landed: Array
    """Where the in-place transform leaves each of `outputs`."""


@cache
def line_plans(size: int, length: int) -> tuple[LinePlan, LinePlan]:
    """From `size` centred voxels to `length` frequencies, and the adjoint. `length` has factors 2, 3 and 5 only."""
    radices, rest = [], length
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    landed = np.arange(length).reshape(radices).T.flatten()
    angles = 2 * np.pi * np.arange(length) / length
    common = np.array(radices, np.int64), np.stack([np.cos(angles), np.sin(angles)], 1).astype(np.float32)
    voxels, frequencies = (np.arange(size) - size // 2) % length, np.arange(length)
    return (
        LinePlan(*common, -1.0, voxels, frequencies, landed),
        LinePlan(*common, 1.0, frequencies, voxels, landed[voxels]),
    )


@inlined
def _put(line: Array, at: int, value: Vector, twiddles: Array, turn: int, quarter: Vector) -> None:
    if turn:
        value = value * splat(twiddles[turn, 0]) + swap(value) * (quarter * splat(twiddles[turn, 1]))
    store(line, at, value)


@inlined
def _radix2(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b = load(line, at), load(line, at + gap)
    store(line, at, a + b)
    _put(line, at + gap, a - b, twiddles, turn, quarter)


@inlined
def _radix3(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b, c = load(line, at), load(line, at + gap), load(line, at + 2 * gap)
    even, odd = a - (b + c) * splat(0.5), swap(b - c) * (quarter * splat(0.8660254037844386))
    store(line, at, a + (b + c))
    _put(line, at + gap, even + odd, twiddles, turn, quarter)
    _put(line, at + 2 * gap, even - odd, twiddles, 2 * turn, quarter)


@inlined
def _radix4(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b, c, d = load(line, at), load(line, at + gap), load(line, at + 2 * gap), load(line, at + 3 * gap)
    odd = swap(b - d) * quarter
    store(line, at, (a + c) + (b + d))
    _put(line, at + gap, (a - c) + odd, twiddles, turn, quarter)
    _put(line, at + 2 * gap, (a + c) - (b + d), twiddles, 2 * turn, quarter)
    _put(line, at + 3 * gap, (a - c) - odd, twiddles, 3 * turn, quarter)


@inlined
def _radix5(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b, c = load(line, at), load(line, at + gap), load(line, at + 2 * gap)
    d, e = load(line, at + 3 * gap), load(line, at + 4 * gap)
    cos1, cos2 = splat(0.30901699437494745), splat(-0.8090169943749475)
    sin1, sin2 = quarter * splat(0.9510565162951535), quarter * splat(0.5877852522924731)
    even1, even2 = a + (b + e) * cos1 + (c + d) * cos2, a + (b + e) * cos2 + (c + d) * cos1
    odd1, odd2 = swap(b - e) * sin1 + swap(c - d) * sin2, swap(b - e) * sin2 - swap(c - d) * sin1
    store(line, at, a + (b + e) + (c + d))
    _put(line, at + gap, even1 + odd1, twiddles, turn, quarter)
    _put(line, at + 2 * gap, even2 + odd2, twiddles, 2 * turn, quarter)
    _put(line, at + 3 * gap, even2 - odd2, twiddles, 3 * turn, quarter)
    _put(line, at + 4 * gap, even1 - odd1, twiddles, 4 * turn, quarter)


@kernel
def transform_line(line: Array, start: int, radices: Array, twiddles: Array, sign: float) -> None:
    """Decimation in frequency, in place, of the vectors from `line[start]` on; the output is digit-reversed."""
    quarter = repeat(-sign, sign)  # swap(v) * quarter is v times sign * i
    span, blocks = len(twiddles), 1
    for radix in radices:
        span //= radix
        gap = span * FLOATS
        for block in range(blocks):
            first = start + block * radix * gap
            if radix == 4:
                for j in range(span):
                    _radix4(line, first + j * FLOATS, gap, twiddles, j * blocks, quarter)
            elif radix == 5:
                for j in range(span):
                    _radix5(line, first + j * FLOATS, gap, twiddles, j * blocks, quarter)
            elif radix == 3:
                for j in range(span):
                    _radix3(line, first + j * FLOATS, gap, twiddles, j * blocks, quarter)
            else:
                for j in range(span):
                    _radix2(line, first + j * FLOATS, gap, twiddles, j * blocks, quarter)
        blocks *= radix


@register_jitable
def aligned_zeros(count: int) -> Array:
    """float32 zeros that start on a cache line. Outside a kernel, NumPy's allocator gives them large pages."""
    array = np.zeros(count + FLOATS, np.float32)
    skip = (FLOATS - np.int64(array.ctypes.data) // 4 % FLOATS) % FLOATS
    return array[skip : skip + count]


@kernel
def line_buffer(plan: LinePlan) -> Array:
    return aligned_zeros(LINES_AT_ONCE * (len(plan.twiddles) + 1) * FLOATS)


@kernel
def transform_columns(grid: Array, start: int, stride: int, columns: int, plan: LinePlan, buffer: Array) -> None:
    """Transform, in place, `columns` neighbouring lines whose elements lie `stride` floats apart."""
    pitch = (len(plan.twiddles) + 1) * FLOATS  # the spare vector keeps lines out of each other's cache sets
    for column in range(0, columns, LINES_AT_ONCE):
        lines = min(LINES_AT_ONCE, columns - column)
        first = start + column * FLOATS
        if len(plan.inputs) < len(plan.twiddles):
            for line in range(lines):
                for element in range(plan.inputs[-1] + 1, plan.inputs[0] or len(plan.twiddles)):
                    store(buffer, line * pitch + element * FLOATS, splat(0.0))
        for element in plan.inputs:
            for line in range(lines):
                store(buffer, line * pitch + element * FLOATS, load(grid, first + element * stride + line * FLOATS))
        for line in range(lines):
            transform_line(buffer, line * pitch, plan.radices, plan.twiddles, plan.sign)
        for output in range(len(plan.outputs)):
            source, target = plan.landed[output] * FLOATS, first + plan.outputs[output] * stride
            for line in range(lines):
                store(grid, target + line * FLOATS, load(buffer, line * pitch + source))


@kernel
def transform_slices(start: int, stop: int, grid: Array, shape: Shape, plan: LinePlan) -> None:
    """The transform along the slice axis, for the rows `start:stop`."""
    row = shape[2] * FLOATS
    transform_columns(grid, start * row, shape[1] * row, (stop - start) * shape[2], plan, line_buffer(plan))


@kernel
def transform_planes(start: int, stop: int, grid: Array, shape: Shape, planes: Array, plan: LinePlan) -> None:
    """The transform along the phase axis, for `planes[start:stop]`."""
    row, buffer = shape[2] * FLOATS, line_buffer(plan)
    for plane in planes[start:stop]:
        transform_columns(grid, plane * shape[1] * row, row, shape[2], plan, buffer)
