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


class _Step(NamedTuple):
    move: Point
    change: Point
    """In the gradient."""
    preconditioned_change: Point
    """In the preconditioned gradient."""
    move_dot_change: float
    change_dot_preconditioned: float


def lbfgs(
    evaluate: Callable[[Point], tuple[float, Point]],
    start: Point,
    precondition: Callable[[Point], Point],
    evaluations: int,
) -> Iterator[Point]:
    """The best point so far, after each of so many calls of `evaluate`, which returns the cost and its gradient.

    `precondition` applies a guess at the inverse Hessian. A step that does not lower the cost is never taken.
    """
    point, (cost, gradient) = start, evaluate(start)
    preconditioned = precondition(gradient)
    history: deque[_Step] = deque(maxlen=MEMORY)
    direction, length = preconditioned, 0.5
    yield point
    for _ in range(evaluations - 1):
        trial = _plus(point, -length, direction)
        with np.errstate(over="ignore", invalid="ignore"):  # A wild step costs infinity or NaN, and is refused.
            trial_cost, trial_gradient = evaluate(trial)
        if not trial_cost < cost:
            length *= 0.3
            yield point
            continue
        trial_preconditioned = precondition(trial_gradient)
        move, change = _plus(trial, -1, point), _plus(trial_gradient, -1, gradient)
        preconditioned_change = _plus(trial_preconditioned, -1, preconditioned)
        products = backend.fetched(_dot(move, change), _dot(change, preconditioned_change))
        if all(product > 0 for product in products):
            history.append(_Step(move, change, preconditioned_change, *products))
        point, cost, gradient, preconditioned = trial, trial_cost, trial_gradient, trial_preconditioned
        direction, length = _direction(gradient, preconditioned, history), 1.0
        yield point


def _direction(gradient: Point, preconditioned: Point, history: deque[_Step]) -> Point:
    """The two-loop recursion. The preconditioner is linear, so its stored results stand in for another call."""
    if not history:
        return preconditioned
    shares = []
    for step in reversed(history):
        shares.append(backend.ratio(_dot(step.move, gradient), step.move_dot_change))
        gradient, preconditioned = (
            _plus(gradient, -shares[-1], step.change),
            _plus(preconditioned, -shares[-1], step.preconditioned_change),
        )
    scale = history[-1].move_dot_change / history[-1].change_dot_preconditioned
    direction = [scale * part for part in preconditioned]
    for step in history:
        share = shares.pop() - backend.ratio(_dot(step.change, direction), step.move_dot_change)
        direction = _plus(direction, share, step.move)
    return direction


def _plus(a: Point, factor: Scalar, b: Point) -> Point:
    return [left + factor * right for left, right in zip(a, b, strict=True)]


def _dot(a: Point, b: Point) -> Scalar:
    return sum(backend.dot(left, right) for left, right in zip(a, b, strict=True))
