"""Linear operators, and the ways to combine them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from nrmc_core.arrays import Array, ComplexArray, RealArray, Shape
from nrmc_core.runtime import backend


class LinearOperator(ABC):
    """A linear map A between complex64 arrays, with its exact adjoint.

    `op(x)` is A x, and `op.H` is the adjoint as an operator. `a @ b` applies b and then a, and `a + b` adds them.
    A subclass sets the two shapes and implements `_forward` and `_adjoint`, which leave their argument unchanged.

    Attributes:
        input_shape: The shape of x.
        output_shape: The shape of A x.
    """

    input_shape: Shape
    output_shape: Shape

    @abstractmethod
    def _forward(self, x: ComplexArray) -> ComplexArray: ...

    @abstractmethod
    def _adjoint(self, y: ComplexArray) -> ComplexArray: ...

    def _normal(self, x: ComplexArray) -> ComplexArray:
        return self._adjoint(self._forward(x))

    def _add_adjoint(self, y: ComplexArray, total: ComplexArray) -> ComplexArray:
        total += self._adjoint(y)
        return total

    def __call__(self, x: ComplexArray | RealArray) -> ComplexArray:
        """Return A x, as `forward` does."""
        return self.forward(x)

    @property
    def H(self) -> "LinearOperator":
        """The adjoint A^H, or conjugate transpose, as an operator. Its own `H` is this operator."""
        return _Adjoint(self)

    def forward(self, x: ComplexArray | RealArray) -> ComplexArray:
        """Return A x as complex64 of `output_shape`, for `x` of `input_shape`."""
        return self._forward(_checked(x, self.input_shape))

    def adjoint(self, y: ComplexArray | RealArray) -> ComplexArray:
        """Return A^H y as complex64 of `input_shape`, for `y` of `output_shape`."""
        return self._adjoint(_checked(y, self.output_shape))

    def add_adjoint(self, y: ComplexArray, total: ComplexArray) -> ComplexArray:
        """Return `total` + A^H y. `total` may be overwritten, which saves a large temporary array."""
        return self._add_adjoint(_checked(y, self.output_shape), _checked(total, self.input_shape))

    def normal(self, x: ComplexArray | RealArray) -> ComplexArray:
        """Return A^H A x, the normal operator applied to `x`, by the quickest route."""
        return self._normal(_checked(x, self.input_shape))

    @property
    def factors(self) -> tuple["LinearOperator", ...]:
        """The operators of which this is the product; the last is applied first."""
        return (self,)

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        if not isinstance(other, LinearOperator):
            raise TypeError("`@` composes two operators. To apply one to an array, call it: op(x).")
        return Product(*self.factors, *other.factors)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _Sum(self, other)

    def to_sigpy(self) -> Any:
        """Return this operator as a `sigpy.linop.Linop`. It needs the `sigpy` extra."""
        from nrmc_core.operators.sigpy_linop import Wrapped

        return Wrapped(self)


def _checked(array: Array, shape: Shape) -> ComplexArray:
    # Compiled kernels trust the shape, so it is checked on the way in.
    if array.shape != shape:
        raise ValueError(f"The operator takes an array of shape {shape}, not {array.shape}.")
    return array.astype(np.complex64, copy=False)


class Product(LinearOperator):
    """The composition A_1 A_2 ... A_n of its `factors`, of which the last is applied first."""

    def __init__(self, *factors: LinearOperator) -> None:
        for outer, inner in pairwise(factors):
            if outer.input_shape != inner.output_shape:
                raise ValueError(f"Cannot feed shape {inner.output_shape} to an operator on {outer.input_shape}.")
        self._factors = factors
        self.input_shape, self.output_shape = factors[-1].input_shape, factors[0].output_shape

    @property
    def factors(self) -> tuple[LinearOperator, ...]:
        return self._factors

    def _forward(self, x: ComplexArray) -> ComplexArray:
        for factor in reversed(self._factors):
            x = factor.forward(x)
        return x

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        for factor in self._factors:
            y = factor.adjoint(y)
        return y

    def _add_adjoint(self, y: ComplexArray, total: ComplexArray) -> ComplexArray:
        for factor in self._factors[:-1]:
            y = factor.adjoint(y)
        return self._factors[-1].add_adjoint(y, total)

    def _normal(self, x: ComplexArray) -> ComplexArray:
        outer, *rest = self._factors
        if not rest:
            return outer.normal(x)
        inner = Product(*rest)
        return inner.adjoint(outer.normal(inner.forward(x)))


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator
        self.input_shape, self.output_shape = operator.output_shape, operator.input_shape

    @property
    def H(self) -> LinearOperator:
        return self._operator

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return self._operator.adjoint(x)

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._operator.forward(y)


class _Sum(LinearOperator):
    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        self.input_shape, self.output_shape = left.input_shape, left.output_shape
        if (right.input_shape, right.output_shape) != (self.input_shape, self.output_shape):
            raise ValueError("Only operators with the same input shape and the same output shape can be added.")
        self._left, self._right = left, right

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return self._left.forward(x) + self._right.forward(x)

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._left.adjoint(y) + self._right.adjoint(y)


class Multiply(LinearOperator):
    """A diagonal operator, `y = factor * x`, element by element.

    Args:
        factor: Real or complex, an array or a number. It moves to the device of the arrays that it meets.
        shape: That of input and output, to which `factor` is broadcast; by default its own.
    """

    def __init__(self, factor: Array | complex, shape: Shape | None = None) -> None:
        factor = np.asarray(factor) if isinstance(factor, int | float | complex | np.generic) else factor
        self._factor = factor
        self.input_shape = self.output_shape = factor.shape if shape is None else tuple(shape)
        if np.broadcast_shapes(factor.shape, self.input_shape) != self.input_shape:
            raise ValueError(f"A factor of shape {factor.shape} cannot be broadcast to {self.input_shape}.")

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return (x * self._factor_for(x)).astype(np.complex64, copy=False)

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return (y * self._factor_for(y).conj()).astype(np.complex64, copy=False)

    def _factor_for(self, operand: ComplexArray) -> Array:
        self._factor = backend.to_device_of(operand, self._factor)
        return self._factor


class _Stack(LinearOperator):
    def __init__(self, parts: list[LinearOperator]) -> None:
        self._parts = parts
        self._edges = [0, *accumulate(part.output_shape[-1] for part in parts)]
        self.input_shape = parts[0].input_shape
        self.output_shape = (*parts[0].output_shape[:-1], self._edges[-1])

    def _forward(self, x: ComplexArray) -> ComplexArray:
        # Transposed, so that samples stay coil-last in memory.
        return backend.namespace(x).concatenate([part.forward(x).T for part in self._parts]).T

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        total = backend.namespace(y).zeros(self.input_shape, np.complex64)
        for part, (start, stop) in zip(self._parts, pairwise(self._edges), strict=True):
            total = part.add_adjoint(y[..., start:stop], total)
        return total

    def _normal(self, x: ComplexArray) -> ComplexArray:
        total = backend.namespace(x).zeros(self.input_shape, np.complex64)
        for part in self._parts:
            outer, *rest = part.factors
            if rest:
                inner = Product(*rest)
                total = inner.add_adjoint(outer.normal(inner.forward(x)), total)
            else:
                total += outer.normal(x)
        return total


def stack(operators: Iterable[LinearOperator]) -> LinearOperator:
    """Stack operators vertically: each takes the same input, and their outputs are joined along the last axis.

    A first factor that all have in common, such as the warps' oversampling, is applied only once.

    Args:
        operators: With one input shape, and output shapes that differ in the last axis only.
    """
    parts = list(operators)
    if len({(part.input_shape, part.output_shape[:-1]) for part in parts}) != 1:
        raise ValueError(
            "Stack one or more operators with one input shape, whose outputs differ in the last axis only."
        )
    if len(parts) == 1:
        return parts[0]
    first, rests = common_first_factor(parts)
    return _Stack(parts) if first is None else stack(rests) @ first


def common_first_factor(operators: list[LinearOperator]) -> tuple[LinearOperator | None, list[LinearOperator]]:
    """Factor each operator as B_i C, and return C and the B_i. Without a common C, return None and the operators."""
    first = operators[0].factors[-1]
    if all(len(each.factors) > 1 and each.factors[-1] == first for each in operators):
        return first, [Product(*each.factors[:-1]) for each in operators]
    return None, operators
