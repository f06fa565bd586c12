"""FISTA (Beck and Teboulle, 2009), with a step that is checked at every iteration."""

import math
from collections.abc import Callable

from nrmc_core import backend
from nrmc_core.arrays import Array
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.solvers.prox import Prox

STEP_MARGIN = 1.2


def fista(
    model: LinearOperator,
    data: Array,
    prox: Prox,
    iterations: int,
    *,
    initial: Array | None = None,
    curvature: float | None = None,
    on_step: Callable[[float], None] | None = None,
) -> Array:
    """Minimise `|model(x) - data|^2 / 2 + scale * penalty(x)`.

    `scale` is the 99th percentile of the back-projected data, so the penalty's weight suits data of any scale.
    `curvature` is a first guess at the normal operator's norm, to save measuring one; too low a guess is corrected.
    `on_step` receives the relative data residual after each iteration.
    """
    xp = backend.namespace(data)
    projected, data_energy = model.adjoint(data), backend.inner(data.T, data.T)
    del data
    scale = typical_peak(projected)
    if not math.isfinite(data_energy):
        raise ValueError("The data hold NaN or infinity.")
    if scale == 0:
        return projected
    curvature = curvature or STEP_MARGIN * _curvature(projected, model.normal(projected))
    x = xp.zeros_like(projected) if initial is None else initial
    normal_x = xp.zeros_like(projected) if initial is None else model.normal(x)
    # The normal operator is linear, so its value at the extrapolated point costs nothing, and nor does the check.
    ahead, normal_ahead, momentum = x, normal_x, 1.0
    for _ in range(iterations):
        while True:
            new = prox(ahead + (projected - normal_ahead) / curvature, scale / curvature)
            normal_new, change = model.normal(new), new - ahead
            if backend.inner(change, change) <= 1e-10 * backend.inner(new, new):  # only rounding is left to measure
                break
            seen = _curvature(change, normal_new - normal_ahead)
            if seen <= curvature:
                break
            curvature = STEP_MARGIN * seen
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        inertia = (previous - 1) / momentum
        ahead, normal_ahead = new + inertia * (new - x), normal_new + inertia * (normal_new - normal_x)
        x, normal_x = new, normal_new
        if on_step:
            misfit = backend.inner(x, normal_x) - 2 * backend.inner(x, projected) + data_energy
            on_step(math.sqrt(max(misfit, 0) / data_energy))
    return x


def typical_peak(image: Array) -> float:
    """The 99th percentile of the magnitude, or the maximum where the image is sparser than that."""
    xp, magnitude = backend.namespace(image), abs(image)
    return float(xp.percentile(magnitude, 99)) or float(magnitude.max())


def _curvature(direction: Array, applied: Array) -> float:
    curvature = backend.inner(direction, applied) / backend.inner(direction, direction)
    if not math.isfinite(curvature):
        raise FloatingPointError("The model gave NaN or infinity.")
    return curvature
