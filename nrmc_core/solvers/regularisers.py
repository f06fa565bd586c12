"""Penalties on an image: l1 in a wavelet basis, and total variation.

A `Prox` is a penalty's proximal operator: `prox(x, step)` minimises `|z - x|^2 / 2 + step * penalty(z)` over z.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from nrmc_core.arrays import ComplexArray
from nrmc_core.operators.wavelet import Wavelet
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Scalar

Prox: TypeAlias = Callable[[ComplexArray, float], ComplexArray]


def wavelet_l1(weight: float, shifts: int = 1) -> Prox:
    """The proximal operator of the l1 norm of the wavelet details, for images of any shape.

    It is soft thresholding: each detail c becomes `c max(1 - weight * step / |c|, 0)`, and the coarsest band is kept.
    Averaging over `shifts` is known as cycle spinning.

    Args:
        weight: The norm's factor. In `fista` it is relative to the 99th percentile of the back-projected data.
        shifts: The placements of the wavelet's lattice to average over. More than one removes blockiness.

    Returns:
        `prox(x, step)`, which gives an array of the shape of `x`.
    """

    def prox(x: ComplexArray, step: float) -> ComplexArray:
        threshold = weight * step
        if threshold == 0:
            return x
        xp, wavelet, axes = backend.namespace(x), Wavelet(x.shape), tuple(range(x.ndim))
        total: ComplexArray = xp.zeros_like(x)
        for placement in range(shifts):
            offsets = lattice_offsets(placement, x.ndim)
            coefficients = wavelet.forward(xp.roll(x, offsets, axes))
            kept = 1 - threshold / xp.maximum(abs(coefficients), threshold)
            kept[wavelet.approximation] = 1
            coefficients *= kept
            total += xp.roll(wavelet.adjoint(coefficients), [-offset for offset in offsets], axes)
        return total / shifts

    return prox


def lattice_offsets(placement: int, axes: int) -> list[int]:
    """Return the shift of the wavelet's lattice along each axis, in voxels, for one placement of cycle spinning.

    Axis a takes the placement's Gray code from bit a on, so the first eight placements hold every mix of odd and even
    offsets along three axes. The later axes also mix in the placement itself, so that the second placement already
    moves along all three.
    """
    gray_code = placement ^ (placement >> 1)
    return [gray_code if axis == 0 else (gray_code >> axis) ^ placement for axis in range(axes)]


def relative_to_peak(prox: Prox, image: ComplexArray) -> Prox:
    """Scale a penalty by the typical peak of `image`, which frees its weight from the scale of the data."""
    peak = typical_peak(image)
    return lambda x, step: prox(x, peak * step)


def typical_peak(image: ComplexArray) -> float:
    """Return the 99th percentile of the magnitude, or the maximum if the image is so sparse that the former is 0."""
    xp, magnitude = backend.namespace(image), abs(image)
    return float(xp.percentile(magnitude, 99)) or float(magnitude.max())


def total_variation(image: ComplexArray, rounding: float) -> tuple[Scalar, ComplexArray]:
    """Return the smoothed isotropic total variation, `sum_r sqrt(|D x(r)|^2 + rounding^2)`, and its gradient.

    D takes periodic forward differences along every axis. Differences well below `rounding` count quadratically, which
    makes the penalty differentiable. The gradient is `D^H (D x / sqrt(|D x|^2 + rounding^2))`.
    """
    xp = backend.namespace(image)
    steps = [xp.roll(image, -1, axis) - image for axis in range(image.ndim)]
    size = xp.sqrt(sum(step.real**2 + step.imag**2 for step in steps) + rounding**2)
    gradient, inverse = xp.zeros_like(image), 1 / size
    for axis, step in enumerate(steps):
        step *= inverse
        gradient += xp.roll(step, 1, axis) - step
    return size.sum(dtype=np.float64), gradient
