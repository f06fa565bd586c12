"""The adapter from a `LinearOperator` to SigPy's `Linop`. SigPy is optional, so this is imported only on request."""

from typing import Any

from sigpy.linop import Linop

from nrmc_core.arrays import Array
from nrmc_core.runtime import backend


class Wrapped(Linop):
    """A `Linop` that applies A, A^H or A^H A, as `action` is "forward", "adjoint" or "normal"."""

    def __init__(self, operator: Any, action: str = "forward") -> None:
        self._operator, self._action = operator, action
        super().__init__(
            operator.output_shape if action == "forward" else operator.input_shape,
            operator.output_shape if action == "adjoint" else operator.input_shape,
        )

    def _apply(self, input: Array) -> Array:
        # Our samples lie coil-last in memory. `sigpy.to_pytorch` views them as pairs of floats, which needs C order.
        return backend.namespace(input).ascontiguousarray(getattr(self._operator, self._action)(input))

    def _adjoint_linop(self) -> Linop:
        return Wrapped(self._operator, {"forward": "adjoint", "adjoint": "forward", "normal": "normal"}[self._action])

    def _normal_linop(self) -> Linop:
        return Wrapped(self._operator, "normal") if self._action == "forward" else self.H * self
