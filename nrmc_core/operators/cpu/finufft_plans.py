"""The nonuniform FFT of one image on a CPU, by FINUFFT."""

from functools import cached_property
from typing import Any

import finufft
import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.linear import LinearOperator


class Finufft(LinearOperator):
    """The CPU's `Nufft`: FINUFFT's type 2 forward, and its type 1 as the adjoint. Each is planned on first use."""

    def __init__(
        self, shape: Shape, trajectory: RealArray, tolerance: float, oversampling: float, threads: int
    ) -> None:
        self.input_shape, self.output_shape = shape, (len(trajectory),)
        axes = [axis for axis, n in enumerate(shape) if n > 1] or [0]
        self._modes = tuple(shape[axis] for axis in axes)
        self._radians = np.stack([2 * np.pi * trajectory[:, axis] for axis in axes]).astype(np.float32)
        self._options: dict[str, Any] = {"eps": tolerance, "upsampfac": oversampling, "nthreads": threads}

    def _plan(self, nufft_type: int, sign: int) -> finufft.Plan:
        plan = finufft.Plan(nufft_type, self._modes, isign=sign, dtype="complex64", **self._options)
        plan.setpts(*self._radians)
        return plan

    @cached_property
    def _forward_plan(self) -> finufft.Plan:
        return self._plan(2, -1)

    @cached_property
    def _adjoint_plan(self) -> finufft.Plan:
        return self._plan(1, 1)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return self._forward_plan.execute(np.ascontiguousarray(x).reshape(self._modes))

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._adjoint_plan.execute(np.ascontiguousarray(y)).reshape(self.input_shape)
