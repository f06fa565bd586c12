"""FISTA (Beck and Teboulle, 2009), with a step that is checked at every iteration."""

import math
from collections.abc import Callable

from nrmc_core.arrays import ComplexArray
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.runtime import backend
from nrmc_core.solvers.least_squares import Descent, LeastSquares, energy
from nrmc_core.solvers.regularisers import Prox, relative_to_peak

STEP_MARGIN = 1.2
LONGEST_DESCENT = 1.9
"""In units of `1 / lipschitz`: a step of up to 2 still descends."""


class Fista:
    """Minimises `problem` plus the penalty of `prox`, a step at a time, so it can be paused and resumed.

    A step is `propose`, which is cheap, and then `check`, which takes a pass over the data and prepares the next.
    `lipschitz` is a first guess at the normal operator's norm, to save measuring one; too low a guess is corrected.
    A step that proves the guess too low is taken again or, unless `strict`, only one that may not have descended.
    `at_initial` saves the first pass, if the caller has a quicker way to it.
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
        if initial is not None:
            self.x, self.no_signal = initial, False
            self.descent, self._misfit = at_initial or problem.descent(initial)
        if initial is None or not problem.data_energy:
            self.descent, self._misfit = problem.back_projection, problem.data_energy
            self.x = backend.namespace(self.descent).zeros_like(self.descent)
            self.no_signal = float(abs(self.descent).max()) == 0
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
        (last, descent), misfit, data_energy = self._checked, self._misfit, self._problem.data_energy
        if self.x is not last:
            change = self.x - last
            misfit += float(self.lipschitz * energy(change) - 2 * backend.dot(change, descent))
        return math.sqrt(max(misfit, 0) / data_energy) if data_energy else 0.0

    @property
    def change_energy(self) -> float:
        """The squared length of a proposed step, its momentum included."""
        return float(energy(self.x - self._checked[0]))

    def propose(self) -> None:
        target = self.descent / self.lipschitz
        target += self._ahead
        self.x = self._prox(target, 1 / self.lipschitz)

    def check(self) -> None:
        while True:
            descent, self._misfit = self._problem.descent(self.x)
            step = self.x - self._ahead
            step_energy, image_energy, curvature = backend.fetched(
                energy(step), energy(self.x), backend.dot(step, self.descent - descent)
            )
            if step_energy <= 1e-10 * image_energy:  # only rounding is left to measure
                break
            seen, assumed = _rayleigh_quotient(curvature, step_energy), self.lipschitz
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
        if not (target_energy := float(energy(target))):
            return 1.0
        applied = target - self._problem.descent(target).direction
        return STEP_MARGIN * _rayleigh_quotient(float(backend.dot(target, applied)), target_energy)


def fista(
    model: LinearOperator,
    data: ComplexArray,
    prox: Prox,
    iterations: int,
    *,
    initial: ComplexArray | None = None,
    lipschitz: float | None = None,
    on_step: Callable[[float], None] | None = None,
) -> ComplexArray:
    """Least squares with a penalty, by FISTA. It minimises `|model(x) - data|^2 / 2 + scale * penalty(x)`.

    `scale` is the 99th percentile of the back-projected data, so the penalty's weight suits data of any scale.

    Args:
        model: The forward operator.
        data: Of `model.output_shape`.
        prox: `prox(x, step)` is the proximal operator of `step * penalty`.
        iterations: The steps to take.
        initial: Where to start, of `model.input_shape`; zero by default.
        lipschitz: A first guess at the normal operator's norm, to save measuring one; too low a guess is corrected.
        on_step: Receives the relative data residual after each step.

    Returns:
        complex64, of `model.input_shape`.
    """
    problem = LeastSquares([(model, data)])
    solver = Fista(problem, relative_to_peak(prox, problem.back_projection), initial, lipschitz)
    return solver.run(iterations, on_step)


def _rayleigh_quotient(curvature: float, direction_energy: float) -> float:
    """`<d, normal(d)> / <d, d>` for a direction d, from those two products."""
    quotient = curvature / direction_energy
    if not math.isfinite(quotient):
        raise FloatingPointError("The model gave NaN or infinity.")
    return quotient
