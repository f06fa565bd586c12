"""The nonuniform FFT, on the device that holds its trajectory."""

from nrmc_core.arrays import RealArray, Shape
from nrmc_core.operators.cpu.finufft_plans import Finufft
from nrmc_core.operators.gpu.sense import DeviceNufft
from nrmc_core.operators.linear import Product
from nrmc_core.operators.taps import gridding_kernel
from nrmc_core.runtime import backend
from nrmc_core.runtime.threads import thread_count

DEFAULT_TOLERANCE = 1e-3
OVERSAMPLING = 1.25


class Nufft(Product):
    """`y(k) = sum x(r) exp(-2 pi i k.r)`, from an image of `shape` to [sample]. Voxel `n // 2` is r = 0.

    Args:
        shape: Two or three axes.
        trajectory: [sample, axis] in cycles per voxel, with its columns in the order of the image's axes.
            Beyond 0.5 it wraps round, and raises no error.
        tolerance: The relative error aimed for, 3e-4 at the tightest.
        threads: Of the CPU; 0 is all. With several, the adjoint's rounding varies from run to run.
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
    if len(shape) not in (2, 3):
        raise ValueError(f"Images have two or three axes, not shape {tuple(shape)}.")
    if trajectory.shape[1:] != (len(shape),):
        raise ValueError(f"The trajectory must be [sample, {len(shape)}], not {trajectory.shape}.")
    if not bool(backend.namespace(trajectory).isfinite(trajectory).all()):
        raise ValueError("The trajectory holds NaN or infinity.")
