"""Image-space gridding (Jang, Malavé and Nishimura): a nonrigid warp with an exact adjoint."""

import numpy as np

from nrmc_core.arrays import RealArray, Shape
from nrmc_core.operators.cpu.oversampling import Oversampling
from nrmc_core.operators.cpu.point_gridding import Interpolation
from nrmc_core.operators.gpu.warp import DeviceInterpolation, DeviceOversampling
from nrmc_core.operators.linear import Product
from nrmc_core.operators.nufft import DEFAULT_TOLERANCE
from nrmc_core.operators.taps import gridding_kernel
from nrmc_core.runtime import backend

OVERSAMPLING = 1.5
"""The size of the interpolated grid over the image's, along each axis. A finer grid costs more in the FFT, but allows a
narrower kernel at every voxel. The value is a judgement between the NUFFT's 1.25 and the classical 2. `stack` shares
the FFT among all warps of an image, which favours the finer grid.
"""


class Warp(Product):
    """A nonrigid warp, `warped(r) = image(r + field(r))`, by band-limited, periodic interpolation.

    The field is a backward displacement field: it points from each voxel of the output to where that voxel is read. The
    method is a NUFFT with image and k-space exchanged. The image's spectrum is deapodised and zero-padded, transformed
    back onto a finer grid, and interpolated there with the gridding kernel.

    Args:
        field: [axis, *image shape] in voxels, with its components in the order of the image's axes. NaN or
            infinity in it is refused. On a GPU, where that check would stall every step of a fit, it gives NaN.
        tolerance: The relative error aimed for, 3e-4 at the tightest.
    """

    def __init__(self, field: RealArray, tolerance: float = DEFAULT_TOLERANCE) -> None:
        shape = field.shape[1:]
        if len(shape) not in (2, 3) or len(field) != len(shape):
            raise ValueError(f"A field is [2, phase, read] or [3, slice, phase, read], not {field.shape}.")
        kernel = gridding_kernel(tolerance, OVERSAMPLING)
        cells = kernel.grid_shape((1,) * (3 - len(shape)) + shape)
        positions = _positions(field, cells)
        # Either way there are two factors, and the first to be applied is the same for every field.
        if not backend.on_host(field):
            super().__init__(DeviceInterpolation(positions, cells, kernel), DeviceOversampling(shape, kernel))
        elif np.isfinite(field).all():
            super().__init__(Interpolation(positions, cells, kernel.table, kernel.width), Oversampling(shape, kernel))
        else:
            raise ValueError("The field holds NaN or infinity.")


def _positions(field: RealArray, cells: Shape) -> RealArray:
    """Return r + field(r) as [3, *image shape], in cells of the oversampled grid."""
    xp, shape = backend.namespace(field), field.shape[1:]
    positions: RealArray = xp.empty((3, *shape), np.float32)
    positions[: 3 - len(shape)] = 0
    for axis, n in enumerate(shape):
        voxels = xp.arange(n, dtype=np.float32).reshape([-1 if other == axis else 1 for other in range(len(shape))])
        along = positions[axis - len(shape)]
        xp.add(field[axis], voxels, out=along)
        along *= np.float32(cells[axis - len(shape)] / n)
    return positions
