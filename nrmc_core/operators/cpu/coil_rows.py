"""The image's half of SENSE: the coil maps, and the transform along the read axis.

Coils are the innermost axis, so eight of them share every instruction. Arrays are flat float32 views of complex ones.
`hybrid` is [read frequency, row of the image, coil]. Each kernel does the rows `start:stop`.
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
"""So that `hybrid` is visited in runs."""


class Maps(NamedTuple):
    """Up to eight neighbouring coils of maps whose last axis is the coil, and the deapodisation."""

    values: Array
    pitch: int
    first: int
    """Both count floats."""
    row_scales: Array
    column_scales: Array


@kernel
def expand_rows(start: int, stop: int, image: Array, maps: Maps, hybrid: Array, plan: LinePlan) -> None:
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
    """The adjoint of `expand_rows`, added to the image. Unused lanes of `hybrid` hold zeros."""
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
