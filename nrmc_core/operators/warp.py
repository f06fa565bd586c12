"""Image-space gridding (Jang, Malavé and Nishimura): a nonrigid warp with an exact adjoint."""

import numpy as np

from nrmc_core import backend
from nrmc_core.operators.cpu.oversampling import Oversampling
from nrmc_core.operators.cpu.point_gridding import Interpolation
from nrmc_core.operators.cpu.taps import gridding_kernel
from nrmc_core.operators.linear import LinearOperator, Product
from nrmc_core.operators.nufft import DEFAULT_TOLERANCE
from nrmc_core.scan import Array, Shape

OVERSAMPLING = 1.5


class Warp(Product):
    """`warped(r) = image(r + field(r))`, by band-limited, periodic interpolation.

    `field` is [axis, *image shape] in voxels, with its components in the order of the image's axes.
    `tolerance` is the relative error aimed for.
    """

    def __init__(self, field: Array, tolerance: float = DEFAULT_TOLERANCE) -> None:
        shape = field.shape[1:]
        if len(shape) not in (2, 3) or len(field) != len(shape):
            raise ValueError(f"A field is [2, phase, read] or [3, slice, phase, read], not {field.shape}.")
        if not bool(backend.namespace(field).isfinite(field).all()):
            raise ValueError("The field holds NaN or infinity.")
        super().__init__(*_gridding_factors(field, tolerance))


def _along(axis: int, shape: Shape, values: Array) -> Array:
    return values.reshape([-1 if other == axis else 1 for other in range(len(shape))])


def _gridding_factors(field: Array, tolerance: float) -> tuple[LinearOperator, ...]:
    shape = field.shape[1:]
    kernel = gridding_kernel(tolerance, OVERSAMPLING)
    oversampling = Oversampling(shape, kernel)
    positions = np.zeros((3, *shape), np.float32)
    for axis, n in enumerate(shape):
        cells = positions[axis - len(shape)]
        np.add(field[axis], _along(axis, shape, np.arange(n, dtype=np.float32)), out=cells)
        cells *= np.float32(oversampling.grid_shape[axis - len(shape)] / n)
    return Interpolation(positions, oversampling.grid_shape, kernel.table, kernel.width), oversampling
