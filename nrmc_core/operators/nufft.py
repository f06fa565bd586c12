"""The nonuniform FFT, on FINUFFT or, for a trajectory on a GPU, cuFINUFFT."""

from functools import cached_property
from typing import Any

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.threads import thread_count

DEFAULT_TOLERANCE = 1e-3


class Nufft(LinearOperator):
    """`y(k) = sum x(r) exp(-2 pi i k.r)`, from an image of `shape` to [sample]. Voxel `n // 2` is r = 0.

    Args:
        shape: Two or three axes.
        trajectory: [sample, axis] in cycles per voxel, with its columns in the order of the image's axes.
            Beyond 0.5 it wraps round, and raises no error.
        tolerance: The relative error aimed for, 3e-4 at the tightest.
        threads: 0 is all. With several, the adjoint's rounding varies from run to run.
    """

    def __init__(
        self, shape: Shape, trajectory: RealArray, tolerance: float = DEFAULT_TOLERANCE, *, threads: int = 0
    ) -> None:
        check_trajectory(shape, trajectory)
        self.input_shape, self.output_shape = tuple(shape), (len(trajectory),)
        axes = [axis for axis, n in enumerate(shape) if n > 1] or [0]
        xp = backend.namespace(trajectory)
        self._modes, self._tolerance = tuple(shape[axis] for axis in axes), tolerance
        self._threads = threads or thread_count()
        self._radians = xp.stack([2 * np.pi * trajectory[:, axis] for axis in axes]).astype(np.float32)

    @cached_property
    def _forward_plan(self) -> Any:
        return backend.nufft_plan(2, self._modes, self._radians, self._tolerance, self._threads)

    @cached_property
    def _adjoint_plan(self) -> Any:
        return backend.nufft_plan(1, self._modes, self._radians, self._tolerance, self._threads)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return self._forward_plan.execute(backend.namespace(x).ascontiguousarray(x).reshape(self._modes))

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._adjoint_plan.execute(backend.namespace(y).ascontiguousarray(y)).reshape(self.input_shape)


def check_trajectory(shape: Shape, trajectory: RealArray) -> None:
    if len(shape) not in (2, 3):
        raise ValueError(f"Images have two or three axes, not shape {tuple(shape)}.")
    if trajectory.shape[1:] != (len(shape),):
        raise ValueError(f"The trajectory must be [sample, {len(shape)}], not {trajectory.shape}.")
    if not bool(backend.namespace(trajectory).isfinite(trajectory).all()):
        raise ValueError("The trajectory holds NaN or infinity.")
