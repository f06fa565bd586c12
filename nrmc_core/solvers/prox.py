"""Proximal operators: `prox(x, step)` minimises `|z - x|^2 / 2 + step * penalty(z)` over z."""

from collections.abc import Callable
from typing import TypeAlias

from nrmc_core import backend
from nrmc_core.arrays import Array
from nrmc_core.operators.wavelet import Wavelet

Prox: TypeAlias = Callable[[Array, float], Array]


def wavelet_l1(weight: float, shifts: int = 1) -> Prox:
    """`weight` times the l1 norm of the wavelet details.

    More `shifts` average the result over that many placements of the wavelet's lattice, which removes blockiness.
    """

    def prox(x: Array, step: float) -> Array:
        threshold = weight * step
        if threshold == 0:
            return x
        xp, wavelet, axes = backend.namespace(x), Wavelet(x.shape), tuple(range(x.ndim))
        total = xp.zeros_like(x)
        for index in range(shifts):
            # Eight placements cover every mix of odd and even offsets along three axes.
            offsets = [(index >> axis) ^ (index >> (axis + 1)) ^ (index if axis else 0) for axis in axes]
            coefficients = wavelet.forward(xp.roll(x, offsets, axes))
            kept = 1 - threshold / xp.maximum(abs(coefficients), threshold)
            kept[wavelet.approximation] = 1
            coefficients *= kept
            total += xp.roll(wavelet.adjoint(coefficients), [-offset for offset in offsets], axes)
        return total / shifts

    return prox
