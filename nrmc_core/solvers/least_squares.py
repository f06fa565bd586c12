"""The data-consistency term `|A x - y|^2 / 2` of a cost, and its gradient."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from nrmc_core.arrays import ComplexArray
from nrmc_core.operators.linear import LinearOperator, Product, common_first_factor
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Scalar

_Equation: TypeAlias = tuple[LinearOperator, ComplexArray]


class Descent(NamedTuple):
    """The direction of steepest descent at some x, and the misfit there."""

    direction: ComplexArray
    """`A^H (y - A x)`, which is minus the gradient."""
    misfit: float
    """`|A x - y|^2`, without the factor of a half."""


class LeastSquares:
    """The cost `sum_j |A_j x - y_j|^2 / 2` over `equations` (A_j, y_j), which are worked through one at a time.

    If they are too large to hold together, pass a function that yields them. It is called once for each pass over the
    data.
    """

    def __init__(self, equations: Sequence[_Equation] | Callable[[], Iterable[_Equation]]) -> None:
        self._equations = equations if callable(equations) else partial(iter, equations)
        self.data_energy = math.nan
        """`|data|^2`, known after any pass."""

    @cached_property
    def back_projection(self) -> ComplexArray:
        """A^H y, which is the descent at zero. It needs only the adjoint, and so half a pass."""
        return self._one_pass().direction

    def descent(self, x: ComplexArray) -> Descent:
        """Return the descent at `x`, which takes one pass over the data."""
        return self._one_pass(x=x)

    def descent_from(self, predictions: Iterator[ComplexArray]) -> Descent:
        """Return the descent at an x whose `predictions` A_j x are already known, which takes half a pass."""
        return self._one_pass(predictions=predictions)

    def _one_pass(self, x: ComplexArray | None = None, predictions: Iterator[ComplexArray] | None = None) -> Descent:
        total: ComplexArray = np.zeros(0, np.complex64)
        misfit = data_energy = 0.0
        # As in `stack`, a first factor that the models have in common is applied once.
        for first, group in groupby(self._equations(), key=lambda each: common_first_factor([each[0]])[0]):
            shared = x if first is None or x is None else first.forward(x)
            part: ComplexArray = np.zeros(0, np.complex64)
            for model, data in group:
                model = model if first is None else Product(*model.factors[:-1])
                data = data.astype(np.complex64, copy=False)
                data_energy = data_energy + energy(data)
                if predictions is not None:
                    data = difference(data, next(predictions))
                elif shared is not None:
                    data = difference(data, model.forward(shared))
                part = part if part.size else backend.namespace(data).zeros(model.input_shape, np.complex64)
                part, misfit = model.add_adjoint(data, part), misfit + energy(data)
                del model, data  # Before the next is set up.
            part = part if first is None else first.adjoint(part)
            total = total + part if total.size else part
        misfit, self.data_energy = backend.fetched(misfit, data_energy)
        if not math.isfinite(self.data_energy):
            raise ValueError("The data hold NaN or infinity.")
        return Descent(total, misfit)


def difference(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    """Return `a - b` with samples kept coil-last in memory. CuPy's own result would be in C order, and
    so coil-first."""
    return (a.T - b.T).T


def energy(array: ComplexArray) -> Scalar:
    """Return the squared norm `|array|^2`, on the array's device."""
    array = array.T if array.ndim == 2 else array  # Samples are coil-last in memory.
    return backend.dot(array, array)
