"""Limited-memory BFGS with a preconditioner, over a list of arrays that may live on different devices."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from nrmc_core import backend
from nrmc_core.arrays import Array

Point: TypeAlias = list[Array]

MEMORY = 8


class _Step(NamedTuple):
    move: Point
    change: Point
    """In the gradient."""
    eased_change: Point
    """In the preconditioned gradient."""
    curvature: float


def lbfgs(
    evaluate: Callable[[Point], tuple[float, Point]],
    start: Point,
    precondition: Callable[[Point], Point],
    evaluations: int,
) -> Point:
    """The best point found in so many calls of `evaluate`, which returns the cost and its gradient.

    `precondition` applies a guess at the inverse Hessian. A step that does not lower the cost is never taken.
    """
    point, (cost, gradient) = start, evaluate(start)
    eased = precondition(gradient)
    history: deque[_Step] = deque(maxlen=MEMORY)
    direction, length = eased, 0.5
    for _ in range(evaluations - 1):
        trial = _plus(point, -length, direction)
        trial_cost, trial_gradient = evaluate(trial)
        if not trial_cost < cost:
            length *= 0.3
            continue
        trial_eased = precondition(trial_gradient)
        move, change = _plus(trial, -1, point), _plus(trial_gradient, -1, gradient)
        step = _Step(move, change, _plus(trial_eased, -1, eased), _inner(move, change))
        if step.curvature > 0 and _inner(change, step.eased_change) > 0:
            history.append(step)
        point, cost, gradient, eased = trial, trial_cost, trial_gradient, trial_eased
        direction, length = _direction(gradient, eased, history), 1.0
    return point


def _direction(gradient: Point, eased: Point, history: deque[_Step]) -> Point:
    """The two-loop recursion. The preconditioner is linear, so its stored results stand in for another call."""
    if not history:
        return eased
    shares = []
    for step in reversed(history):
        shares.append(_inner(step.move, gradient) / step.curvature)
        gradient, eased = _plus(gradient, -shares[-1], step.change), _plus(eased, -shares[-1], step.eased_change)
    scale = history[-1].curvature / _inner(history[-1].change, history[-1].eased_change)
    direction = [scale * part for part in eased]
    for step in history:
        direction = _plus(direction, shares.pop() - _inner(step.change, direction) / step.curvature, step.move)
    return direction


def _plus(a: Point, factor: float, b: Point) -> Point:
    return [left + factor * right for left, right in zip(a, b, strict=True)]


def _inner(a: Point, b: Point) -> float:
    return sum(backend.inner(left, right) for left, right in zip(a, b, strict=True))
