"""Conjugate gradients."""

from collections.abc import Callable
from typing import TypeVar

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.runtime import backend

Vector = TypeVar("Vector", RealArray, ComplexArray)


def conjugate_gradient(normal: Callable[[Vector], Vector], right_side: Vector, iterations: int) -> Vector:
    """Solve `normal(x) = right_side` by conjugate gradients, starting from zero.

    Args:
        normal: A positive semidefinite operator, as a function that keeps the shape of its argument.
        right_side: Real or complex, of any shape.
        iterations: The most steps to take.

    Returns:
        An array like `right_side`.
    """
    x = backend.namespace(right_side).zeros_like(right_side)
    residual, direction = right_side.copy(), right_side.copy()
    energy = backend.dot(residual, residual)
    rounding = 1e-12 * energy  # A residual of 1e-6 of the first is near the limit of single precision.
    for _ in range(iterations):
        # Testing for convergence would stall a GPU, so there the remaining steps are taken with a length of 0.
        if backend.on_host(energy) and energy <= rounding:
            break
        applied = normal(direction)
        step = backend.ratio(energy * (energy > rounding), backend.dot(direction, applied))
        x += step * direction
        residual -= step * applied
        previous, energy = energy, backend.dot(residual, residual)
        direction *= backend.ratio(energy, previous)
        direction += residual
    return x
