"""Limited-memory BFGS with a preconditioner, over a list of arrays on one device."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from nrmc_core.arrays import Array
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Scalar

Point: TypeAlias = list[Array]

MEMORY = 8
"""The past steps that the inverse Hessian is built from. The value is a judgement: more steps model the curvature
better, but each holds three copies of all the unknowns.
"""
FIRST_STEP_LENGTH = 0.5
"""The length of the first step, which rests on the preconditioner alone. A length of 1 would be Newton's step if that
were exact, so this is a cautious judgement below it.
"""
BACKTRACKING_FACTOR = 0.3
"""The factor that shortens a refused step. Each try costs an evaluation, so it is judged to cut harder
than a halving."""


class _Step(NamedTuple):
    """One curvature pair of BFGS: s, the `move` of the point, and y, the `change` that it made in the gradient."""

    move: Point
    change: Point
    """y, the new gradient minus the old one."""
    preconditioned_change: Point
    """H_0 y, where H_0 is the preconditioner."""
    move_dot_change: float
    change_dot_preconditioned: float


def lbfgs(
    evaluate: Callable[[Point], tuple[float, Point]],
    start: Point,
    precondition: Callable[[Point], Point],
    evaluations: int,
) -> Iterator[Point]:
    """Minimise a smooth cost by L-BFGS, and yield the best point so far after each of `evaluations` evaluations.

    `evaluate` returns the cost and its gradient. Real and imaginary parts count as separate unknowns. `precondition`
    applies H_0, a linear guess at the inverse Hessian. There is no line search: a step that lowers the cost is taken,
    and any other is shortened and tried again.
    """
    point, (cost, gradient) = start, evaluate(start)
    preconditioned = precondition(gradient)
    history: deque[_Step] = deque(maxlen=MEMORY)
    direction, length = preconditioned, FIRST_STEP_LENGTH
    yield point
    for _ in range(evaluations - 1):
        trial = _plus(point, -length, direction)
        with np.errstate(over="ignore", invalid="ignore"):  # A wild step costs infinity or NaN, and is refused.
            trial_cost, trial_gradient = evaluate(trial)
        if not trial_cost < cost:
            length *= BACKTRACKING_FACTOR
            yield point
            continue
        trial_preconditioned = precondition(trial_gradient)
        move, change = _plus(trial, -1, point), _plus(trial_gradient, -1, gradient)
        preconditioned_change = _plus(trial_preconditioned, -1, preconditioned)
        products = backend.fetched(_dot(move, change), _dot(change, preconditioned_change))
        if all(product > 0 for product in products):  # Positive curvature keeps the estimate positive definite.
            history.append(_Step(move, change, preconditioned_change, *products))
        point, cost, gradient, preconditioned = trial, trial_cost, trial_gradient, trial_preconditioned
        direction, length = _direction(gradient, preconditioned, history), 1.0
        yield point


def _direction(gradient: Point, preconditioned: Point, history: deque[_Step]) -> Point:
    """Apply the estimate of the inverse Hessian to the gradient, by the two-loop recursion.

    It starts from H_0 times `<s, y> / <y, H_0 y>` of the last pair. H_0 is linear, so its stored results stand in for
    another call.
    """
    if not history:
        return preconditioned
    alphas = []
    for step in reversed(history):
        alphas.append(backend.ratio(_dot(step.move, gradient), step.move_dot_change))
        gradient, preconditioned = (
            _plus(gradient, -alphas[-1], step.change),
            _plus(preconditioned, -alphas[-1], step.preconditioned_change),
        )
    scale = history[-1].move_dot_change / history[-1].change_dot_preconditioned
    direction = [scale * part for part in preconditioned]
    for step in history:
        correction = alphas.pop() - backend.ratio(_dot(step.change, direction), step.move_dot_change)
        direction = _plus(direction, correction, step.move)
    return direction


def _plus(a: Point, factor: Scalar, b: Point) -> Point:
    return [left + factor * right for left, right in zip(a, b, strict=True)]


def _dot(a: Point, b: Point) -> Scalar:
    return sum(backend.dot(left, right) for left, right in zip(a, b, strict=True))
