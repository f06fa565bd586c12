"""The k-space half of SENSE: the FFTs along phase and slice, and interpolation at the samples.

The oversampled grid never exists whole. Each read frequency of `hybrid` (see `coil_rows`) gives one plane of it. That
plane is computed one line along the slice axis at a time, and the samples near the line are interpolated while it is in
the cache. `data` has one vector of eight coils for each sample. Each kernel does the planes `start:stop`.
"""

from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import Array, Shape
from nrmc_core.operators.cpu.cells import wrapped
from nrmc_core.operators.cpu.lane_fft import LinePlan, aligned_empty, clear_padding, line_pitch, transform_line
from nrmc_core.operators.cpu.simd import FLOATS, LANES, element, inlined, kernel, load, prefetch, store, zeros

AHEAD = 6
"""How many samples ahead the data are prefetched. It affects only speed: the lead must cover the memory's latency, and
be short enough that the data are still in the cache.
"""


class Samples(NamedTuple):
    """The trajectory, sorted by the first grid cell under each sample's kernel: along read, and then along phase."""

    places: Array
    """Four int16 each: the first cell along slice, then the kernel's phase along slice, phase and read."""
    weights: Array
    """The square root of each sample's density weight."""
    origin: Array
    """Each sample's index in the unsorted data, padded by `AHEAD` entries for the prefetch."""
    starts: Array
    """The first sample of each (read, phase) cell, then their count."""
    touched: Array
    """[read, phase] whether a sample's kernel reaches that line."""


class Taps(NamedTuple):
    """The kernel's tables: `table` along read and phase, and `slice_table` along slice.

    Only the lengths of `across` and `along` matter. They are the two widths, which tuples make constants to the
    compiler.
    """

    table: Array
    across: Shape
    slice_table: Array
    along: Shape
    """A single slice has one tap, of weight 1."""


@kernel
def interpolate_planes(
    start: int, stop: int, hybrid: Array, plans: tuple[LinePlan, ...], samples: Samples, taps: Taps, data: Array
) -> None:
    """Transform `hybrid` along phase and slice, and interpolate it into `data`.

    A call serves the samples whose first plane is in `start:stop`. So each sample has one writer, and its sum does not
    depend on the thread count.
    """
    slices, rows = plans
    width, depth, planes = len(taps.across), len(slices.inputs), len(samples.touched)
    row_pitch, pitch = line_pitch(rows), line_pitch(slices)
    plane, lines = aligned_empty(depth * row_pitch), aligned_empty(width * pitch)
    landed = np.concatenate((slices.outputs, slices.outputs))
    for x in range(start, stop + width - 1):
        source = wrapped(x, planes) * (len(hybrid) // planes)
        for z in range(depth):
            clear_padding(plane, z * row_pitch, rows)
            for y in range(len(rows.inputs)):
                at = source + (z * len(rows.inputs) + y) * FLOATS
                prefetch(hybrid, at + 16 * FLOATS)
                store(plane, z * row_pitch + element(rows.inputs, y), load(hybrid, at))
            transform_line(plane, z * row_pitch, rows)
        for y in range(rows.length + width - 1):
            if samples.touched[wrapped(x, planes), wrapped(y, rows.length)]:
                line, column = y % width * pitch, element(rows.outputs, wrapped(y, rows.length))
                following = element(rows.outputs, wrapped(y + 1, rows.length))
                clear_padding(lines, line, slices)
                for z in range(depth):
                    prefetch(plane, z * row_pitch + following)
                    store(lines, line + element(slices.inputs, z), load(plane, z * row_pitch + column))
                transform_line(lines, line, slices)
            first_row = y - width + 1
            if first_row >= 0:
                for tap in range(max(0, x - stop + 1), min(width, x - start + 1)):
                    cell = (x - tap) * rows.length + first_row
                    _interpolate(cell, tap, lines, first_row % width, pitch, landed, samples, taps, data)


@inlined
def _interpolate(
    cell: int, tap: int, lines: Array, oldest: int, pitch: int, landed: Array, samples: Samples, taps: Taps, data: Array
) -> None:
    places, width = samples.places, len(taps.across)
    for sample in range(element(samples.starts, cell), element(samples.starts, cell + 1)):
        prefetch(data, element(samples.origin, sample + AHEAD) * FLOATS)
        z, z_phase = element(places, 4 * sample), element(places, 4 * sample + 1) * LANES
        y_phase, x_phase = element(places, 4 * sample + 2) * LANES, element(places, 4 * sample + 3) * LANES
        total = zeros()
        for b in range(width):
            line = wrapped(oldest + b, width) * pitch
            along = load(lines, line + element(landed, z)) * element(taps.slice_table, z_phase)
            for a in range(1, len(taps.along)):
                along = along + load(lines, line + element(landed, z + a)) * element(taps.slice_table, z_phase + a)
            total = total + along * element(taps.table, y_phase + b)
        total = total * (element(taps.table, x_phase + tap) * element(samples.weights, sample))
        target = element(samples.origin, sample) * FLOATS
        store(data, target, total + load(data, target) if tap else total)


@kernel
def spread_planes(
    start: int, stop: int, hybrid: Array, plans: tuple[LinePlan, ...], samples: Samples, taps: Taps, data: Array
) -> None:
    """Apply the adjoint of `interpolate_planes`: grid `data`, and transform it back into `hybrid`.

    Each plane has one writer, so sums do not depend on the thread count.
    """
    slices, rows = plans
    width, depth, planes = len(taps.across), len(slices.outputs), len(samples.touched)
    row_pitch, pitch = line_pitch(rows), line_pitch(slices)
    plane, lines = aligned_empty(depth * row_pitch), aligned_empty(width * pitch)
    lines[:] = 0
    for x in range(start, stop):
        for y in range(rows.length + width - 1):
            for tap in range(width if y < rows.length else 0):
                cell = wrapped(x - tap + planes, planes) * rows.length + y
                _spread(cell, tap, lines, y % width, pitch, slices.length, samples, taps, data)
            line, column = y % width * pitch, wrapped(y, rows.length) * FLOATS
            if samples.touched[x, wrapped(y, rows.length)]:
                transform_line(lines, line, slices)
                for z in range(depth):
                    at, value = z * row_pitch + column, load(lines, line + element(slices.outputs, z))
                    prefetch(plane, at + FLOATS)
                    store(plane, at, value if y < rows.length else value + load(plane, at))
                for z in range(slices.length):
                    store(lines, line + z * FLOATS, zeros())
            else:
                for z in range(depth):
                    store(plane, z * row_pitch + column, zeros())
        for z in range(depth):
            transform_line(plane, z * row_pitch, rows)
            for y in range(len(rows.outputs)):
                at = x * (len(hybrid) // planes) + (z * len(rows.outputs) + y) * FLOATS
                prefetch(hybrid, at + 16 * FLOATS)
                store(hybrid, at, load(plane, z * row_pitch + element(rows.outputs, y)))


@inlined
def _spread(
    cell: int, tap: int, lines: Array, oldest: int, pitch: int, length: int, samples: Samples, taps: Taps, data: Array
) -> None:
    places, width = samples.places, len(taps.across)
    for sample in range(element(samples.starts, cell), element(samples.starts, cell + 1)):
        prefetch(data, element(samples.origin, sample + AHEAD) * FLOATS)
        z, z_phase = element(places, 4 * sample), element(places, 4 * sample + 1) * LANES
        y_phase, x_phase = element(places, 4 * sample + 2) * LANES, element(places, 4 * sample + 3) * LANES
        weight = element(taps.table, x_phase + tap) * element(samples.weights, sample)
        value = load(data, element(samples.origin, sample) * FLOATS) * weight
        for b in range(width):
            line, along = wrapped(oldest + b, width) * pitch, value * element(taps.table, y_phase + b)
            for a in range(len(taps.along)):
                at = line + wrapped(z + a, length) * FLOATS
                store(lines, at, load(lines, at) + along * element(taps.slice_table, z_phase + a))
