"""The nonuniform FFT, on the device that holds its trajectory."""

from nrmc_core.arrays import RealArray, Shape
from nrmc_core.operators.cpu.finufft_plans import Finufft
from nrmc_core.operators.gpu.sense import DeviceNufft
from nrmc_core.operators.linear import Product
from nrmc_core.operators.taps import gridding_kernel
from nrmc_core.runtime import backend
from nrmc_core.runtime.threads import thread_count

DEFAULT_TOLERANCE = 1e-3
"""The relative error of an operator unless another is asked for. It is a judgement: far below an image's noise, and
within the 3e-4 that the kernel's table can reach.
"""
OVERSAMPLING = 1.25
"""The size of the FFT's grid over the image's, along each axis. It is FINUFFT's lower standard factor: in 3D the grid
has about twice the image's voxels, where a factor of 2 would give eight times. The price is a wider kernel.
"""


class Nufft(Product):
    """The nonuniform FFT, `y(k) = sum x(r) exp(-2 pi i k.r)`, from an image of `shape` to [sample].

    Voxel `n // 2` is r = 0. The adjoint is gridding without density compensation, and so is not the inverse.

    Args:
        shape: Two or three axes.
        trajectory: [sample, axis] in cycles per voxel, with its columns in the order of the image's axes.
            Beyond 0.5 it wraps round, and raises no error.
        tolerance: The relative error aimed for, 3e-4 at the tightest.
        threads: How many CPU threads to use; 0 is all. With several, the adjoint's rounding varies from run to run.
    """

    def __init__(
        self, shape: Shape, trajectory: RealArray, tolerance: float = DEFAULT_TOLERANCE, *, threads: int = 0
    ) -> None:
        check_trajectory(shape, trajectory)
        if backend.on_host(trajectory):
            super().__init__(Finufft(tuple(shape), trajectory, tolerance, OVERSAMPLING, threads or thread_count()))
        else:
            super().__init__(DeviceNufft(tuple(shape), trajectory, gridding_kernel(tolerance, OVERSAMPLING)))


def check_trajectory(shape: Shape, trajectory: RealArray) -> None:
    """Raise ValueError unless `trajectory` is finite and [sample, axis] for a 2D or 3D image of `shape`."""
    if len(shape) not in (2, 3):
        raise ValueError(f"Images have two or three axes, not shape {tuple(shape)}.")
    if trajectory.shape[1:] != (len(shape),):
        raise ValueError(f"The trajectory must be [sample, {len(shape)}], not {trajectory.shape}.")
    if not bool(backend.namespace(trajectory).isfinite(trajectory).all()):
        raise ValueError("The trajectory holds NaN or infinity.")
