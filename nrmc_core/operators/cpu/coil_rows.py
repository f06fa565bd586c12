"""The image half of SENSE: the coil maps, the deapodisation, and the FFT along the read axis.

Coils are the innermost axis, so eight of them share every instruction. Arrays are flat float32 views of complex ones.
`hybrid` is the hybrid space [read frequency, row of the image, coil]. Each kernel does the rows `start:stop`.
"""

from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import Array
from nrmc_core.operators.cpu.lane_fft import LinePlan, aligned_empty, clear_padding, line_pitch, transform_line
from nrmc_core.operators.cpu.simd import (
    FLOATS,
    element,
    kernel,
    lane_sum,
    load,
    load_near_end,
    prefetch,
    store,
    swap,
    times,
)

ROWS_AT_ONCE = 8
"""The rows that are transformed together, so that `hybrid` is visited in runs of as many cache lines. It affects only
speed, and their buffer should fit into the cache.
"""


class Maps(NamedTuple):
    """A group of up to eight neighbouring coils, out of maps whose last axis is the coil, with the deapodisation."""

    values: Array
    pitch: int
    first: int
    """The offset of the group's first coil within a voxel. Like `pitch`, the step between voxels, it counts floats."""
    row_scales: Array
    column_scales: Array


@kernel
def expand_rows(start: int, stop: int, image: Array, maps: Maps, hybrid: Array, plan: LinePlan) -> None:
    """Multiply rows of the image by the maps and the deapodisation, and write their padded FFTs into `hybrid`."""
    pitch, plane, width = line_pitch(plan), len(hybrid) // plan.length, len(plan.inputs)
    lines, scratch = aligned_empty(ROWS_AT_ONCE * pitch), np.empty(FLOATS, np.float32)
    for first in range(start, stop, ROWS_AT_ONCE):
        count = min(ROWS_AT_ONCE, stop - first)
        for line in range(count):
            clear_padding(lines, line * pitch, plan)
            for x in range(width):
                voxel = (first + line) * width + x
                scale = element(maps.row_scales, first + line) * element(maps.column_scales, x)
                prefetch(maps.values, (voxel + 16) * maps.pitch + maps.first)
                sensitivity = load_near_end(maps.values, voxel * maps.pitch + maps.first, scratch)
                value = times(sensitivity, element(image, 2 * voxel) * scale, element(image, 2 * voxel + 1) * scale)
                store(lines, line * pitch + element(plan.inputs, x), value)
            transform_line(lines, line * pitch, plan)
        for x in range(plan.length):
            source, target = element(plan.outputs, x), x * plane + first * FLOATS
            for line in range(count):
                prefetch(hybrid, target + 3 * plane + line * FLOATS)
                store(hybrid, target + line * FLOATS, load(lines, line * pitch + source))


@kernel
def combine_rows(start: int, stop: int, image: Array, maps: Maps, hybrid: Array, plan: LinePlan) -> None:
    """Add the adjoint of `expand_rows` to the image, which sums over coils. Unused lanes of `hybrid` hold zeros."""
    pitch, plane, width = line_pitch(plan), len(hybrid) // plan.length, len(plan.outputs)
    lines, scratch = aligned_empty(ROWS_AT_ONCE * pitch), np.empty(FLOATS, np.float32)
    for first in range(start, stop, ROWS_AT_ONCE):
        count = min(ROWS_AT_ONCE, stop - first)
        for x in range(plan.length):
            source = x * plane + first * FLOATS
            for line in range(count):
                prefetch(hybrid, source + 3 * plane + line * FLOATS)
                store(lines, line * pitch + x * FLOATS, load(hybrid, source + line * FLOATS))
        for line in range(count):
            transform_line(lines, line * pitch, plan)
            for x in range(width):
                voxel = (first + line) * width + x
                scale = element(maps.row_scales, first + line) * element(maps.column_scales, x)
                prefetch(maps.values, (voxel + 16) * maps.pitch + maps.first)
                sensitivity = load_near_end(maps.values, voxel * maps.pitch + maps.first, scratch)
                value = load(lines, line * pitch + element(plan.outputs, x))
                direct, crossed = lane_sum(value * sensitivity), lane_sum(swap(value) * sensitivity)
                image[np.uint64(2 * voxel)] += (direct[0] + direct[1]) * scale
                image[np.uint64(2 * voxel + 1)] += (crossed[0] - crossed[1]) * scale
