"""The first half of image-space gridding: FFT, deapodise, zero-pad, inverse FFT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from nrmc_core import backend
from nrmc_core.operators.cpu.point_gridding import with_repeats
from nrmc_core.operators.cpu.simd import LANES
from nrmc_core.operators.cpu.taps import GriddingKernel
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.scan import Array, Shape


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

    def _forward(self, x: Array) -> Array:
        spectrum = self._deapodised(backend.fft(x.reshape(self._shape)))
        padded = np.zeros(self.output_shape, np.complex64)
        grid = padded[..., :-LANES]
        for small, large in self._corners():
            grid[large] = spectrum[small]
        for axis in (0, 1, 2):
            self._transform(grid, axis, inverse=True)
        padded[..., -LANES:] = padded[..., :LANES]
        return padded

    def _adjoint(self, y: Array) -> Array:
        grid = y[..., :-LANES].copy()
        grid[..., :LANES] += y[..., -LANES:]
        for axis in (2, 1, 0):
            self._transform(grid, axis, inverse=False)
        spectrum = np.empty(self._shape, np.complex64)
        for small, large in self._corners():
            spectrum[small] = grid[large]
        return backend.fft(self._deapodised(spectrum), inverse=True, overwrite=True).reshape(self.input_shape)

    def _deapodised(self, spectrum: Array) -> Array:
        for scale in self._scales:
            spectrum *= scale
        return spectrum

    def _corners(self) -> Iterator[tuple[tuple[slice, ...], ...]]:
        for corner in product(*self._halves):
            yield tuple(zip(*corner, strict=True))

    def _transform(self, grid: Array, axis: int, inverse: bool) -> None:
        """In place along one axis, skipping the lines that lie in the padding of later axes."""
        for corner in product(*self._halves[axis + 1 :]):
            lines = grid[(..., *(large for _, large in corner))]
            transformed = backend.fft(lines, (axis,), inverse=inverse, overwrite=True)
            if not np.may_share_memory(transformed, lines):
                lines[...] = transformed
