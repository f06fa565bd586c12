"""The data's part of the cost, and its gradient."""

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
    direction: ComplexArray
    """Minus the gradient."""
    misfit: float
    """`|model(x) - data|^2`"""


class LeastSquares:
    """The sum of `|model(x) - data|^2 / 2` over `equations` (model, data). They are worked through one at a time.

    Those that are too large to hold come from a function, which is called once for each pass.
    """

    def __init__(self, equations: Sequence[_Equation] | Callable[[], Iterable[_Equation]]) -> None:
        self._equations = equations if callable(equations) else partial(iter, equations)
        self.data_energy = math.nan
        """`|data|^2`, known after any pass."""

    @cached_property
    def back_projection(self) -> ComplexArray:
        """The descent at zero, which takes half a pass."""
        return self._one_pass().direction

    def descent(self, x: ComplexArray) -> Descent:
        """It takes one pass over the data."""
        return self._one_pass(x=x)

    def descent_from(self, predictions: Iterator[ComplexArray]) -> Descent:
        """For an `x` whose `model(x)` is known for each equation."""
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
    """`a - b`, with samples kept coil-last in memory. CuPy's own result would be in C order, and so coil-first."""
    return (a.T - b.T).T


def energy(array: ComplexArray) -> Scalar:
    """`|array|^2`, on the array's device."""
    array = array.T if array.ndim == 2 else array  # Samples are coil-last in memory.
    return backend.dot(array, array)
