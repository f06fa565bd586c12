"""FISTA (Beck and Teboulle, 2009), with a step that is checked at every iteration."""

import math
from collections.abc import Callable

from nrmc_core.arrays import ComplexArray
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.runtime import backend
from nrmc_core.solvers.least_squares import Descent, LeastSquares, energy
from nrmc_core.solvers.regularisers import Prox, relative_to_peak

STEP_MARGIN = 1.2
"""The factor by which the Lipschitz estimate exceeds the largest curvature seen. A Rayleigh quotient is only a lower
bound, so the factor must exceed 1, or most steps would be repeated; every step is shorter by the same factor. The value
is a judgement between those two costs.
"""
LONGEST_DESCENDING_STEP = 1.9
"""The longest step that a lenient check accepts, in units of one over the curvature. A gradient step on a quadratic
descends while that length is below 2, and this keeps a little inside the bound.
"""


class Fista:
    """Minimises `|A x - y|^2 / 2 + penalty(x)` by FISTA with backtracking. It can be paused and resumed.

    With the Lipschitz constant L, a step is `x = prox(z + A^H (y - A z) / L, 1 / L)`, where z extrapolates the last two
    iterates. `propose` takes that step, which is cheap. `check` then makes one pass over the data, to test L and to
    find the next gradient, so a caller can save that pass after the last step.

    `lipschitz` is a first guess at L, the norm of A^H A; without one, it is measured. A step that proves the guess too
    low raises it, and is taken again. Unless `strict`, it is taken again only if it may not have descended.
    `at_initial` is the descent at `initial`, and saves the first pass if the caller has a quicker way to it.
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
        self._problem, self._prox, self._slack = problem, prox, 1.0 if strict else LONGEST_DESCENDING_STEP
        if initial is not None:
            self.x, self.no_signal = initial, False
            self.descent, self._misfit = at_initial or problem.descent(initial)
        if initial is None or not problem.data_energy:
            self.descent, self._misfit = problem.back_projection, problem.data_energy
            self.x = backend.namespace(self.descent).zeros_like(self.descent)
            self.no_signal = float(abs(self.descent).max()) == 0
        self.lipschitz = lipschitz or self._first_guess()
        self._extrapolated, self._checked, self._momentum = self.x, (self.x, self.descent), 1.0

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
        """The relative residual `|A x - y| / |y|`. Until a step is checked, it is predicted from the gradient and L."""
        (last, descent), misfit, data_energy = self._checked, self._misfit, self._problem.data_energy
        if self.x is not last:
            change = self.x - last
            misfit += float(self.lipschitz * energy(change) - 2 * backend.dot(change, descent))
        return math.sqrt(max(misfit, 0) / data_energy) if data_energy else 0.0

    @property
    def change_energy(self) -> float:
        """The squared distance of a proposed `x` from the last checked one."""
        return float(energy(self.x - self._checked[0]))

    def propose(self) -> None:
        """Set `x` to the proximal gradient step from the extrapolated point."""
        target = self.descent / self.lipschitz
        target += self._extrapolated
        self.x = self._prox(target, 1 / self.lipschitz)

    def check(self) -> None:
        """Accept the proposed step, after shortening it if need be, and prepare the next."""
        self._extrapolate(self._backtrack())

    def _backtrack(self) -> ComplexArray:
        """Raise L and propose again until it bounds the curvature along the step. Return the descent at `x`.

        For the step d, the curvature is `<d, A^H A d> / <d, d>`, and A^H A d is the difference of the descents at its
        ends.
        """
        while True:
            descent, self._misfit = self._problem.descent(self.x)
            step = self.x - self._extrapolated
            step_energy, image_energy, curvature = backend.fetched(
                energy(step), energy(self.x), backend.dot(step, self.descent - descent)
            )
            if step_energy <= 1e-10 * image_energy:  # only rounding is left to measure
                return descent
            seen, assumed = _rayleigh_quotient(curvature, step_energy), self.lipschitz
            if seen > assumed:
                self.lipschitz = STEP_MARGIN * seen
            if seen <= self._slack * assumed:
                return descent
            self.propose()

    def _extrapolate(self, descent: ComplexArray) -> None:
        """Move on to `z = x + (t - 1) / t' (x - last x)`, with Nesterov's `t' = (1 + sqrt(1 + 4 t^2)) / 2`.

        The gradient is affine in x, so the same extrapolation gives the descent at z without a pass over the data.
        """
        previous, self._momentum = self._momentum, (1 + math.sqrt(1 + 4 * self._momentum**2)) / 2
        inertia, (last, last_descent) = (previous - 1) / self._momentum, self._checked
        self._extrapolated = self.x + inertia * (self.x - last)
        self.descent = descent + inertia * (descent - last_descent)
        self._checked = self.x, descent

    def _first_guess(self) -> float:
        """Estimate L from the curvature along the back-projection A^H y."""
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
    """Solve regularised least squares by FISTA. It minimises `|model(x) - data|^2 / 2 + scale * penalty(x)`.

    `scale` is the 99th percentile of the back-projected data, so the penalty's weight suits data of any scale.

    Args:
        model: The forward operator.
        data: The measurements, of `model.output_shape`.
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
    """Return `<d, A^H A d> / <d, d>` for a direction d, from those two products."""
    quotient = curvature / direction_energy
    if not math.isfinite(quotient):
        raise FloatingPointError("The model gave NaN or infinity.")
    return quotient
