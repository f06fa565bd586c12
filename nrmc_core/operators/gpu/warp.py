"""The two halves of image-space gridding on a GPU."""

import math
from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.gpu.gridding import Gridding
from nrmc_core.operators.gpu.padding import GRID_AXES, Padding
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.operators.taps import GriddingKernel
from nrmc_core.runtime import backend


@dataclass
class DeviceOversampling(LinearOperator):
    """Takes an image to a finer grid [1, *cells]: FFT, deapodise, zero-pad, inverse FFT.

    It does not depend on the field. As a dataclass it compares equal among warps, so `stack` applies it only once.
    """

    input_shape: Shape
    kernel: GriddingKernel

    def __post_init__(self) -> None:
        self._padding, self._scale = Padding(self.input_shape, self.kernel), 1 / math.prod(self.input_shape)
        self.output_shape = (1, *self._padding.cells)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        spectrum = backend.namespace(x).fft.fftshift(backend.fft(x * self._scale, overwrite=True))
        return backend.fft(self._padding.expand(spectrum), GRID_AXES, inverse=True, overwrite=True)

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        xp = backend.namespace(y)
        spectrum = xp.zeros(self.input_shape, np.complex64)
        self._padding.combine(backend.fft(y, GRID_AXES), spectrum)
        return backend.fft(xp.fft.ifftshift(spectrum), inverse=True, overwrite=True) * self._scale


class DeviceInterpolation(LinearOperator):
    """Interpolates the oversampled grid at `positions` [3, *image shape], which are C-contiguous float32 in cells."""

    def __init__(self, positions: RealArray, cells: Shape, kernel: GriddingKernel) -> None:
        self.input_shape, self.output_shape = (1, *cells), positions.shape[1:]
        self._gridding = Gridding(cells, positions.reshape(3, -1), kernel.table[:, : kernel.width])

    def _forward(self, x: ComplexArray) -> ComplexArray:
        xp = backend.namespace(x)
        values: ComplexArray = xp.empty(self.output_shape, np.complex64)
        self._gridding.interpolate(xp.ascontiguousarray(x), values.reshape(-1, 1))
        return values

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._add_adjoint(y, backend.namespace(y).zeros(self.input_shape, np.complex64))

    def _add_adjoint(self, y: ComplexArray, total: ComplexArray) -> ComplexArray:
        xp = backend.namespace(y)
        total = xp.ascontiguousarray(total)
        self._gridding.spread(total, xp.ascontiguousarray(y).reshape(-1, 1))
        return total
