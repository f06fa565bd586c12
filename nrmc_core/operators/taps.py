"""The gridding kernel: a table of interpolation weights, and the deapodisation that goes with it.

The CPU and the GPU both read these tables, which is why their results agree to rounding.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy.fft

from nrmc_core.arrays import Array, RealArray, Shape

PHASE_BITS = 12
PHASES = 1 << PHASE_BITS
"""The positions between two grid cells that the table tells apart. Rounding a position to them causes a relative error
of about 2e-4 in 3D, which is what limits the tolerance to 3e-4.
"""
WIDEST = 8
"""The widest kernel, in cells. A row of the table must fit into one SIMD vector of the CPU's kernels."""


@dataclass(frozen=True)
class GriddingKernel:
    """A separable interpolation kernel of `width` cells, for a grid `oversampling` times the image's size."""

    oversampling: float
    width: int
    table: RealArray = field(compare=False)
    """[phase, 8] float32: the weights of `width` neighbouring cells, and then zeros. Row p is for a point that lies
    `width / 2 - 1 + p / PHASES` cells past the first of them.
    """

    def grid_shape(self, shape: Shape) -> Shape:
        """Return the oversampled grid for a 3D `shape`, in sizes that suit the FFT. A single slice stays one cell."""
        sizes = [scipy.fft.next_fast_len(max(int(np.ceil(n * self.oversampling)), WIDEST), real=True) for n in shape]
        return (1 if shape[0] == 1 else sizes[0], *sizes[1:])

    def deapodisation(self, offsets: Array, length: int) -> Array:
        """Return the factors that undo the kernel's roll-off, at `offsets` from the origin of `length` cells."""
        if length == 1:
            return np.ones(1, np.float32)
        return _deapodisation(offsets / length, self.width, self.oversampling).astype(np.float32)


def _deapodisation(cycles: RealArray, width: int, oversampling: float) -> Array:
    """Return the reciprocal of the Kaiser-Bessel window's Fourier transform, scaled to 1 at the origin.

    At f `cycles` per cell, that transform is `sinh(z) / z` with `z^2 = beta^2 - (pi width f)^2`. The shape parameter
    beta is that of Beatty et al. (2005).
    """
    beta = np.pi * np.sqrt((width / oversampling * (oversampling - 0.5)) ** 2 - 0.8)
    root = np.sqrt(beta**2 - (np.pi * width * cycles) ** 2)
    return root / np.sinh(root) * np.sinh(beta) / beta


@cache
def gridding_kernel(tolerance: float, oversampling: float) -> GriddingKernel:
    """Return the narrowest kernel whose relative error, for white 3D input, is within `tolerance`.

    With the Kaiser-Bessel deapodisation d(f) fixed, the weights w_j for a point at u are the least-squares solution of
    `d(f) sum_j w_j exp(2 pi i f j) = exp(2 pi i f u)` over the image's band of f. The squared error is the residual of
    that fit plus that of rounding u to the table, times 3 for the three axes.
    """
    cycles = (np.arange(64) + 0.5) / 64 * 0.5 / oversampling
    for width in range(3, WIDEST + 1):
        factor = _deapodisation(cycles, width, oversampling)[:, None]
        taps = factor * np.exp(2j * np.pi * np.outer(cycles, np.arange(width)))
        exact = np.exp(2j * np.pi * np.outer(cycles, width / 2 - 1 + np.arange(PHASES) / PHASES))
        design, wanted = (np.vstack([part.real, part.imag]) for part in (taps, exact))
        weights = np.linalg.lstsq(design, wanted, rcond=None)[0]
        rounding = (2 * np.pi * cycles / PHASES) ** 2 / 12
        if 3 * (np.mean(abs(taps @ weights - exact) ** 2) + rounding.mean()) <= tolerance**2:
            table = np.zeros((PHASES, WIDEST), np.float32)
            table[:, :width] = weights.T
            return GriddingKernel(oversampling, width, table)
    raise ValueError(f"Single-precision gridding cannot reach a tolerance of {tolerance:g}; 3e-4 is within reach.")
