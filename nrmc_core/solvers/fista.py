"""FISTA (Beck and Teboulle, 2009), with a step that is checked at every iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.solvers.regularisers import Prox, relative_to_peak

STEP_MARGIN = 1.2


@dataclass(frozen=True)
class LeastSquares:
    """All that a solver needs of `|model(x) - data|^2 / 2`. The data, which are larger, are not kept."""

    model: LinearOperator
    back_projection: ComplexArray
    data_energy: float

    @staticmethod
    def of(model: LinearOperator, data: ComplexArray) -> "LeastSquares":
        energy = backend.inner(data.T, data.T)  # Samples are coil-last in memory.
        if not math.isfinite(energy):
            raise ValueError("The data hold NaN or infinity.")
        return LeastSquares(model, model.adjoint(data), energy)


class Fista:
    """Minimises `problem` plus the penalty of `prox`, a step at a time, so it can be paused and resumed.

    `lipschitz` is a first guess at the normal operator's norm, to save measuring one; too low a guess is corrected.
    To go on with other data, start another from this one's `x` and `lipschitz`.
    """

    def __init__(
        self, problem: LeastSquares, prox: Prox, initial: ComplexArray | None = None, lipschitz: float | None = None
    ) -> None:
        self._problem, self._prox = problem, prox
        target, normal = problem.back_projection, problem.model.normal
        self._no_signal = float(abs(target).max()) == 0
        if initial is None or self._no_signal:
            self.x: ComplexArray = backend.namespace(target).zeros_like(target)
            self._normal_x = self.x.copy()
        else:
            self.x, self._normal_x = initial, normal(initial)
        if not lipschitz:
            lipschitz = 1.0 if self._no_signal else STEP_MARGIN * _rayleigh_quotient(target, normal(target))
        self.lipschitz = lipschitz
        # The normal operator is linear, so its value at the extrapolated point costs nothing, and nor does the check.
        self._ahead, self._normal_ahead, self._momentum = self.x, self._normal_x, 1.0

    def run(self, iterations: int, on_step: Callable[[float], None] | None = None) -> ComplexArray:
        """Take so many further steps, and return `x`. `on_step` receives `residual` after each."""
        for _ in range(0 if self._no_signal else iterations):
            self.update()
            if on_step:
                on_step(self.residual)
        return self.x

    def update(self) -> None:
        new, normal_new = self._checked_step()
        previous, self._momentum = self._momentum, (1 + math.sqrt(1 + 4 * self._momentum**2)) / 2
        inertia = (previous - 1) / self._momentum
        self._ahead = new + inertia * (new - self.x)
        self._normal_ahead = normal_new + inertia * (normal_new - self._normal_x)
        self.x, self._normal_x = new, normal_new

    @property
    def residual(self) -> float:
        """`|model(x) - data| / |data|`"""
        target, energy = self._problem.back_projection, self._problem.data_energy
        misfit = backend.inner(self.x, self._normal_x) - 2 * backend.inner(self.x, target) + energy
        return math.sqrt(max(misfit, 0) / energy) if energy else 0.0

    def _checked_step(self) -> tuple[ComplexArray, ComplexArray]:
        """The next estimate and the normal operator's value there. A step that proves too long is taken again."""
        while True:
            descent = (self._problem.back_projection - self._normal_ahead) / self.lipschitz
            descent += self._ahead
            new = self._prox(descent, 1 / self.lipschitz)
            del descent
            normal_new, change = self._problem.model.normal(new), new - self._ahead
            if backend.inner(change, change) <= 1e-10 * backend.inner(new, new):  # only rounding is left to measure
                return new, normal_new
            seen = _rayleigh_quotient(change, normal_new - self._normal_ahead)
            if seen <= self.lipschitz:
                return new, normal_new
            self.lipschitz = STEP_MARGIN * seen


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
    problem = LeastSquares.of(model, data)
    solver = Fista(problem, relative_to_peak(prox, problem.back_projection), initial, lipschitz or curvature)
    return solver.run(iterations, on_step)


def _rayleigh_quotient(direction: ComplexArray, applied: ComplexArray) -> float:
    quotient = backend.inner(direction, applied) / backend.inner(direction, direction)
    if not math.isfinite(quotient):
        raise FloatingPointError("The model gave NaN or infinity.")
    return quotient
