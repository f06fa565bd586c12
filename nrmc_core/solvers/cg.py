"""Conjugate gradients."""

from collections.abc import Callable

from nrmc_core import backend
from nrmc_core.arrays import Array


def conjugate_gradient(normal: Callable[[Array], Array], right_side: Array, iterations: int) -> Array:
    """Approach the solution of `normal(x) = right_side` from zero; `normal` is positive semidefinite."""
    x = backend.namespace(right_side).zeros_like(right_side)
    residual, direction = right_side.copy(), right_side.copy()
    energy = backend.inner(residual, residual)
    rounding = 1e-12 * energy
    for _ in range(iterations):
        if energy <= rounding:
            break
        applied = normal(direction)
        step = energy / backend.inner(direction, applied)
        x += step * direction
        residual -= step * applied
        previous, energy = energy, backend.inner(residual, residual)
        direction *= energy / previous
        direction += residual
    return x
