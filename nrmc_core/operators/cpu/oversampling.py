"""The first half of image-space gridding: FFT, deapodise, zero-pad, inverse FFT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import Array, ComplexArray, Shape
from nrmc_core.operators.cpu.lane_fft import aligned_zeros, line_plans, transform_planes, transform_slices
from nrmc_core.operators.cpu.point_gridding import with_repeats
from nrmc_core.operators.cpu.simd import LANES
from nrmc_core.operators.cpu.taps import GriddingKernel
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.threads import parallel_ranges


@dataclass
class Oversampling(LinearOperator):
    """From an image to the grid that `Interpolation` reads. Equal ones are shared by `stack`."""

    input_shape: Shape
    kernel: GriddingKernel

    def __post_init__(self) -> None:
        self._shape = (1,) * (3 - len(self.input_shape)) + self.input_shape
        self.grid_shape = self.kernel.grid_shape(self._shape)
        self.output_shape = with_repeats(self.grid_shape)
        sizes = list(zip(self._shape, self.grid_shape, strict=True))
        z, y, x = (self.kernel.deapodisation(np.fft.fftfreq(n, 1 / n), length) for n, length in sizes)
        self._scales = z[:, None, None] / np.float32(math.prod(self._shape)), np.outer(y, x)
        # Per axis: the positive and the negative frequencies, each as (in the spectrum, in the grid).
        self._halves = [
            [(slice(0, (n + 1) // 2),) * 2, (slice((n + 1) // 2, n), slice(length - n // 2, length))][: min(n, 2)]
            for n, length in sizes
        ]
        # Here it is the frequencies that are padded, so the plans' signs are reversed.
        plans = [[plan._replace(sign=-plan.sign) for plan in line_plans(*size)] for size in sizes[:2]]
        self._forward_plans, self._adjoint_plans = zip(*plans, strict=True)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        spectrum, width = self._deapodised(backend.fft(x.reshape(self._shape))), self.grid_shape[2]
        floats = aligned_zeros(2 * math.prod(self.output_shape))
        grid = floats.view(np.complex64).reshape(self.output_shape)
        for small, large in self._corners():
            rows = grid[large]
            for small_half, large_half in self._halves[2]:
                rows[..., large_half] = spectrum[small][..., small_half]
            transformed = backend.fft(rows[..., :width], (2,), inverse=True, overwrite=True)
            if not np.may_share_memory(transformed, rows):
                rows[..., :width] = transformed
            rows[..., width : width + LANES] = rows[..., :LANES]
        # Along the other two axes, eight neighbouring cells make one vector.
        (slices, rows), shape = self._forward_plans, self._vectors
        parallel_ranges(transform_planes, self._shape[0], floats, shape, slices.inputs, rows)
        parallel_ranges(transform_slices, shape[1], floats, shape, slices)
        return grid

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        grid, width = y.copy(), self.grid_shape[2]
        floats, (slices, rows), shape = grid.reshape(-1).view(np.float32), self._adjoint_plans, self._vectors
        parallel_ranges(transform_slices, shape[1], floats, shape, slices)
        parallel_ranges(transform_planes, self._shape[0], floats, shape, slices.outputs, rows)
        spectrum = np.empty(self._shape, np.complex64)
        for small, large in self._corners():
            rows = grid[large]
            rows[..., :LANES] += rows[..., width : width + LANES]
            rows = backend.fft(rows[..., :width], (2,), overwrite=True)
            for small_half, large_half in self._halves[2]:
                spectrum[small][..., small_half] = rows[..., large_half]
        return backend.fft(self._deapodised(spectrum), inverse=True, overwrite=True).reshape(self.input_shape)

    @property
    def _vectors(self) -> Shape:
        return (*self.output_shape[:2], self.output_shape[2] // LANES)

    def _deapodised(self, spectrum: ComplexArray) -> Array:
        for scale in self._scales:
            spectrum *= scale
        return spectrum

    def _corners(self) -> Iterator[tuple[tuple[slice, ...], ...]]:
        """The blocks of rows that hold frequencies, each as (in the spectrum, in the grid)."""
        for corner in product(*self._halves[:2]):
            yield tuple(zip(*corner, strict=True))
