"""Image-space gridding (Jang, Malavé and Nishimura): a nonrigid warp with an exact adjoint."""

from dataclasses import dataclass

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.cpu.oversampling import Oversampling
from nrmc_core.operators.cpu.point_gridding import Interpolation
from nrmc_core.operators.cpu.taps import gridding_kernel
from nrmc_core.operators.linear import LinearOperator, Product
from nrmc_core.operators.nufft import DEFAULT_TOLERANCE, Nufft

OVERSAMPLING = 1.5


class Warp(Product):
    """`warped(r) = image(r + field(r))`, by band-limited, periodic interpolation.

    Args:
        field: [axis, *image shape] in voxels, with its components in the order of the image's axes.
        tolerance: The relative error aimed for, 3e-4 at the tightest.
    """

    def __init__(self, field: RealArray, tolerance: float = DEFAULT_TOLERANCE) -> None:
        shape = field.shape[1:]
        if len(shape) not in (2, 3) or len(field) != len(shape):
            raise ValueError(f"A field is [2, phase, read] or [3, slice, phase, read], not {field.shape}.")
        if not bool(backend.namespace(field).isfinite(field).all()):
            raise ValueError("The field holds NaN or infinity.")
        # Either way there are two factors, and the first to be applied is the same for every field.
        factors = _gridding_factors if backend.on_host(field) else _fourier_factors
        super().__init__(*factors(field, tolerance))


def _along(axis: int, shape: Shape, values: RealArray) -> RealArray:
    return values.reshape([-1 if other == axis else 1 for other in range(len(shape))])


def _gridding_factors(field: RealArray, tolerance: float) -> tuple[LinearOperator, ...]:
    shape = field.shape[1:]
    kernel = gridding_kernel(tolerance, OVERSAMPLING)
    oversampling = Oversampling(shape, kernel)
    positions = np.empty((3, *shape), np.float32)
    positions[: 3 - len(shape)] = 0
    for axis, n in enumerate(shape):
        cells = positions[axis - len(shape)]
        np.add(field[axis], _along(axis, shape, np.arange(n, dtype=np.float32)), out=cells)
        cells *= np.float32(oversampling.grid_shape[axis - len(shape)] / n)
    return Interpolation(positions, oversampling.grid_shape, kernel.table, kernel.width), oversampling


def _fourier_factors(field: RealArray, tolerance: float) -> tuple[LinearOperator, ...]:
    """On a GPU: the image's Fourier series, summed at the displaced voxels by the library's NUFFT."""
    xp, shape = backend.namespace(field), field.shape[1:]
    # Negative, since the series has the opposite sign to `Nufft`.
    cycles = [(field[axis] + _along(axis, shape, xp.arange(n, dtype=np.float32))) / -n for axis, n in enumerate(shape)]
    return _AtVoxels(shape, xp.stack(cycles).reshape(len(shape), -1).T, tolerance), _FourierSeries(shape)


@dataclass
class _FourierSeries(LinearOperator):
    """From an image to its coefficients, with frequency 0 at `n // 2`. Equal ones are shared by `stack`."""

    input_shape: Shape

    def __post_init__(self) -> None:
        self.output_shape = self.input_shape

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return backend.namespace(x).fft.fftshift(backend.fft(x)) / x.size

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return backend.fft(backend.namespace(y).fft.ifftshift(y), inverse=True) / y.size


class _AtVoxels(LinearOperator):
    """A NUFFT with one sample for each voxel, laid out as an image."""

    def __init__(self, shape: Shape, cycles: RealArray, tolerance: float) -> None:
        self.input_shape = self.output_shape = shape
        self._nufft = Nufft(shape, cycles, tolerance)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return self._nufft.forward(x).reshape(self.output_shape)

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._nufft.adjoint(y.reshape(-1))
