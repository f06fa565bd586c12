"""FISTA (Beck and Teboulle, 2009), with a step that is checked at every iteration."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray
from nrmc_core.operators.linear import LinearOperator, Product, common_first_factor
from nrmc_core.solvers.regularisers import Prox, relative_to_peak

STEP_MARGIN = 1.2
LONGEST_DESCENT = 1.9
"""A step of up to twice the inverse curvature still descends."""


class Descent(NamedTuple):
    direction: ComplexArray
    """Minus the gradient."""
    misfit: float
    """`|model(x) - data|^2`"""


_Equation: TypeAlias = tuple[LinearOperator, ComplexArray]


class LeastSquares:
    """The sum of `|model(x) - data|^2 / 2` over `equations` (model, data). They are worked through one at a time.

    Those that are too large to hold come from a function, which is called for each pass.
    """

    def __init__(self, equations: Sequence[_Equation] | Callable[[], Iterable[_Equation]]) -> None:
        self._given = equations if callable(equations) else partial(iter, equations)
        firsts, self.data_energy = [], 0.0
        for model, data in self._given():
            firsts.append(common_first_factor([model])[0])
            self.data_energy += _energy(data.astype(np.complex64, copy=False))
            del model, data
        self._first = firsts[0] if all(first == firsts[0] for first in firsts) else None
        """The factor with which all models begin, which is so applied only once."""
        if not math.isfinite(self.data_energy):
            raise ValueError("The data hold NaN or infinity.")

    @cached_property
    def back_projection(self) -> ComplexArray:
        """The descent at zero, which takes half a pass."""
        return self._descent(lambda _, data: data).direction

    def descent(self, x: ComplexArray) -> Descent:
        """It takes one pass over the data."""
        shared = x if self._first is None else self._first.forward(x)
        return self._descent(lambda model, data: data - model.forward(shared))

    def descent_from(self, predictions: Iterator[ComplexArray]) -> Descent:
        """For an `x` whose `model(x)` is known for each equation."""
        return self._descent(lambda _, data: data - next(predictions))

    def _descent(self, residual_of: Callable[[LinearOperator, ComplexArray], ComplexArray]) -> Descent:
        total: ComplexArray = np.zeros(0, np.complex64)
        misfit = 0.0
        for model, data in self._given():
            model = model if self._first is None else Product(*model.factors[:-1])
            data = residual_of(model, data.astype(np.complex64, copy=False))
            total = total if total.size else backend.namespace(data).zeros(model.input_shape, np.complex64)
            total, misfit = model.add_adjoint(data, total), misfit + _energy(data)
            del model, data  # Before the next is set up.
        return Descent(total if self._first is None else self._first.adjoint(total), misfit)


class Fista:
    """Minimises `problem` plus the penalty of `prox`, a step at a time, so it can be paused and resumed.

    A step is `propose`, which is cheap, and then `check`, which takes a pass over the data and prepares the next.
    `lipschitz` is a first guess at the normal operator's norm, to save measuring one; too low a guess is corrected.
    A step that proves longer than the inverse curvature is taken again or, unless `strict`, only one that may not
    have descended. `at_initial` saves the first pass, if the caller has a quicker way to it.
    """

    def __init__(
        self,
        problem: LeastSquares,
        prox: Prox,
        initial: ComplexArray | None = None,
        lipschitz: float | None = None,
        strict: bool = True,
        at_initial: Descent | None = None,
    ) -> None:
        self._problem, self._prox, self._slack = problem, prox, 1.0 if strict else LONGEST_DESCENT
        if initial is None or not problem.data_energy:
            self.descent, self._misfit = problem.back_projection, problem.data_energy
            self.x: ComplexArray = backend.namespace(self.descent).zeros_like(self.descent)
            self.no_signal = float(abs(self.descent).max()) == 0
        else:
            self.x, self.no_signal = initial, False
            self.descent, self._misfit = at_initial or problem.descent(initial)
        self.lipschitz = lipschitz or self._first_guess()
        # The gradient is affine, so its value at the extrapolated point, `descent`, costs nothing.
        self._ahead, self._checked, self._momentum = self.x, (self.x, self.descent), 1.0

    def run(self, iterations: int, on_step: Callable[[float], None] | None = None) -> ComplexArray:
        """Take so many further steps, and return `x`. `on_step` receives `residual` after each."""
        for _ in range(0 if self.no_signal else iterations):
            self.propose()
            self.check()
            if on_step:
                on_step(self.residual)
        return self.x

    @property
    def residual(self) -> float:
        """`|model(x) - data| / |data|`. Until a step is checked, it is what the gradient and `lipschitz` predict."""
        (last, descent), misfit, energy = self._checked, self._misfit, self._problem.data_energy
        if self.x is not last:
            change = self.x - last
            misfit += self.lipschitz * _energy(change) - 2 * backend.inner(change, descent)
        return math.sqrt(max(misfit, 0) / energy) if energy else 0.0

    @property
    def change_energy(self) -> float:
        """The squared length of a proposed step, its momentum included."""
        return _energy(self.x - self._checked[0])

    def propose(self) -> None:
        target = self.descent / self.lipschitz
        target += self._ahead
        self.x = self._prox(target, 1 / self.lipschitz)

    def check(self) -> None:
        while True:
            descent, self._misfit = self._problem.descent(self.x)
            step = self.x - self._ahead
            if _energy(step) <= 1e-10 * _energy(self.x):  # only rounding is left to measure
                break
            seen, assumed = _rayleigh_quotient(step, self.descent - descent), self.lipschitz
            if seen > assumed:
                self.lipschitz = STEP_MARGIN * seen
            if seen <= self._slack * assumed:
                break
            self.propose()
        previous, self._momentum = self._momentum, (1 + math.sqrt(1 + 4 * self._momentum**2)) / 2
        inertia, (last, last_descent) = (previous - 1) / self._momentum, self._checked
        self._ahead = self.x + inertia * (self.x - last)
        self.descent = descent + inertia * (descent - last_descent)
        self._checked = self.x, descent

    def _first_guess(self) -> float:
        target = self._problem.back_projection
        if not _energy(target):
            return 1.0
        return STEP_MARGIN * _rayleigh_quotient(target, target - self._problem.descent(target).direction)


def fista(
    model: LinearOperator,
    data: ComplexArray,
    prox: Prox,
    iterations: int,
    *,
    initial: ComplexArray | None = None,
    lipschitz: float | None = None,
    curvature: float | None = None,
    on_step: Callable[[float], None] | None = None,
) -> ComplexArray:
    """Minimise `|model(x) - data|^2 / 2 + scale * penalty(x)`.

    `scale` is the 99th percentile of the back-projected data, so the penalty's weight suits data of any scale.

    Args:
        model: The forward operator.
        data: Of `model.output_shape`.
        prox: `prox(x, step)` is the proximal operator of `step * penalty`.
        iterations: The steps to take.
        initial: Where to start, of `model.input_shape`; zero by default.
        lipschitz: A first guess at the normal operator's norm, to save measuring one; too low a guess is corrected.
        curvature: Another name for `lipschitz`.
        on_step: Receives the relative data residual after each step.

    Returns:
        complex64, of `model.input_shape`.
    """
    problem = LeastSquares([(model, data)])
    solver = Fista(problem, relative_to_peak(prox, problem.back_projection), initial, lipschitz or curvature)
    return solver.run(iterations, on_step)


def _energy(array: ComplexArray) -> float:
    array = array.T if array.ndim == 2 else array  # Samples are coil-last in memory.
    return backend.inner(array, array)


def _rayleigh_quotient(direction: ComplexArray, applied: ComplexArray) -> float:
    quotient = backend.inner(direction, applied) / backend.inner(direction, direction)
    if not math.isfinite(quotient):
        raise FloatingPointError("The model gave NaN or infinity.")
    return quotient
