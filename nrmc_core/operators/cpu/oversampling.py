"""The first half of image-space gridding: FFT, deapodise, zero-pad, inverse FFT."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from nrmc_core.arrays import Array, ComplexArray, Shape
from nrmc_core.operators.cpu.lane_fft import (
    LinePlan,
    aligned_empty,
    clear_padding,
    line_pitch,
    line_plans,
    transform_line,
)
from nrmc_core.operators.cpu.point_gridding import with_repeats
from nrmc_core.operators.cpu.simd import FLOATS, LANES, as_floats, element, kernel, load, load_one, prefetch, store
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.operators.taps import GriddingKernel
from nrmc_core.runtime import backend
from nrmc_core.runtime.threads import parallel_ranges

Plans: TypeAlias = tuple[LinePlan, ...]

LINES_AT_ONCE = 8
"""The neighbouring lines that are fetched together, so that strided reads come in runs. It affects only speed, and
their buffer should fit into the cache.
"""


class _Axis(NamedTuple):
    """For each frequency from the lowest up: its index in the image's FFT and in the padded one, and its scale."""

    in_spectrum: Array
    in_grid: Array
    scales: Array


@dataclass
class Oversampling(LinearOperator):
    """Takes an image to the finer grid that `Interpolation` reads.

    It does not depend on the field. As a dataclass it compares equal among warps, so `stack` applies it only once.
    """

    input_shape: Shape
    kernel: GriddingKernel

    def __post_init__(self) -> None:
        self._shape = (1,) * (3 - len(self.input_shape)) + self.input_shape
        self.grid_shape = self.kernel.grid_shape(self._shape)
        self.output_shape = with_repeats(self.grid_shape)
        sizes = list(zip(self._shape, self.grid_shape, strict=True))
        self._axes = tuple(self._axis(*size) for size in sizes)
        # Here it is the frequencies that are padded, so the sign is that of the inverse transform.
        self._forward_plans, self._adjoint_plans = zip(*(line_plans(*size, sign=1.0) for size in sizes), strict=True)

    def _axis(self, n: int, length: int) -> _Axis:
        frequencies = np.arange(n) - n // 2
        return _Axis(frequencies % n, frequencies % length, self.kernel.deapodisation(frequencies, length) / n)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        spectrum, grid = as_floats(backend.fft(x.reshape(self._shape))), aligned_empty(2 * math.prod(self.output_shape))
        (_, height, pitch), plans = self.output_shape, self._forward_plans
        parallel_ranges(_expand_planes, self._shape[0], spectrum, grid, 2 * pitch, self._axes, plans)
        planes = 2 * height * pitch * np.arange(self.grid_shape[0])
        parallel_ranges(
            _transform_columns, height * pitch // LANES, grid, planes[self._axes[0].in_grid], grid, planes, plans[0]
        )
        return grid.view(np.complex64).reshape(self.output_shape)

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        (_, height, pitch), plans, depth = self.output_shape, self._adjoint_plans, self._shape[0]
        planes, kept = 2 * height * pitch * np.arange(self.grid_shape[0]), aligned_empty(2 * depth * height * pitch)
        parallel_ranges(
            _transform_columns, height * pitch // LANES, as_floats(y), planes, kept, planes[:depth], plans[0]
        )
        spectrum = np.empty(self._shape, np.complex64)
        parallel_ranges(_reduce_planes, depth, as_floats(spectrum), kept, 2 * pitch, self._axes, plans)
        return backend.fft(spectrum, inverse=True, overwrite=True).reshape(self.input_shape)


@kernel
def _transform_columns(
    start: int, stop: int, source: Array, sources: Array, target: Array, targets: Array, plan: LinePlan
) -> None:
    """Transform along slice or phase, where eight neighbouring cells along read make one vector.

    `sources` and `targets` are the offsets of the elements of column 0.
    """
    pitch = line_pitch(plan)
    lines = aligned_empty(LINES_AT_ONCE * pitch)
    for first in range(start, stop, LINES_AT_ONCE):
        count = min(LINES_AT_ONCE, stop - first)
        for index in range(len(sources)):
            at, ahead = element(sources, index), element(sources, min(index + 3, len(sources) - 1))
            for line in range(count):
                prefetch(source, ahead + (first + line) * FLOATS)
                store(lines, line * pitch + element(plan.inputs, index), load(source, at + (first + line) * FLOATS))
        for line in range(count):
            clear_padding(lines, line * pitch, plan)
            transform_line(lines, line * pitch, plan)
        for index in range(len(targets)):
            at, ahead = element(targets, index), element(targets, min(index + 3, len(targets) - 1))
            for line in range(count):
                prefetch(target, ahead + (first + line) * FLOATS)
                store(target, at + (first + line) * FLOATS, load(lines, line * pitch + element(plan.outputs, index)))


@kernel
def _expand_planes(
    start: int, stop: int, spectrum: Array, grid: Array, pitch: int, axes: tuple[_Axis, ...], plans: Plans
) -> None:
    """Deapodise and pad planes of the spectrum, and transform them along read, eight rows at a time, and phase."""
    slices, rows, columns = axes
    height, width, plan = len(rows.scales), len(columns.scales), plans[2]
    line, landed = aligned_empty(line_pitch(plan)), plan.outputs[np.arange(pitch // 2) % plan.length]
    for z in range(start, stop):
        offsets = (slices.in_grid[z] * plans[1].length + np.arange(plans[1].length)) * pitch
        for first in range(0, height, LANES):
            line[:] = 0
            for y in range(first, min(first + LANES, height)):
                source = 2 * width * (slices.in_spectrum[z] * height + rows.in_spectrum[y])
                scale, lane = slices.scales[z] * rows.scales[y], 2 * (y - first)
                for x in range(width):
                    value = load_one(spectrum, source + 2 * element(columns.in_spectrum, x))
                    store(line, element(plan.inputs, x) + lane, value * (scale * element(columns.scales, x)))
            transform_line(line, 0, plan)
            for y in range(first, min(first + LANES, height)):
                target, lane = offsets[rows.in_grid[y]], 2 * (y - first)
                for x in range(len(landed)):
                    store(grid, target + 2 * x, load_one(line, element(landed, x) + lane))
        _transform_columns(0, pitch // FLOATS, grid, offsets[rows.in_grid], grid, offsets, plans[1])


@kernel
def _reduce_planes(
    start: int, stop: int, spectrum: Array, kept: Array, pitch: int, axes: tuple[_Axis, ...], plans: Plans
) -> None:
    """The adjoint of `_expand_planes`. `kept` has one plane for each frequency, and is overwritten."""
    slices, rows, columns = axes
    height, width, plan = len(rows.scales), len(columns.scales), plans[2]
    line, folded = aligned_empty(line_pitch(plan)), plan.inputs[np.arange(pitch // 2) % plan.length]
    for z in range(start, stop):
        offsets = (z * plans[1].length + np.arange(plans[1].length)) * pitch
        _transform_columns(0, pitch // FLOATS, kept, offsets, kept, offsets[:height], plans[1])
        for first in range(0, height, LANES):
            line[:] = 0
            for y in range(first, min(first + LANES, height)):
                source, lane = offsets[y], 2 * (y - first)
                for x in range(len(folded)):
                    at = element(folded, x) + lane
                    store(line, at, load_one(line, at) + load_one(kept, source + 2 * x))
            transform_line(line, 0, plan)
            for y in range(first, min(first + LANES, height)):
                target = 2 * width * (slices.in_spectrum[z] * height + rows.in_spectrum[y])
                scale, lane = slices.scales[z] * rows.scales[y], 2 * (y - first)
                for x in range(width):
                    value = load_one(line, element(plan.outputs, x) + lane) * (scale * element(columns.scales, x))
                    store(spectrum, target + 2 * element(columns.in_spectrum, x), value)
