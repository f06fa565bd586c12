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
"""Positions between two grid cells that the table tells apart."""
WIDEST = 8
"""In cells. A row of the table is one vector to the CPU's kernels."""


@dataclass(frozen=True)
class GriddingKernel:
    oversampling: float
    width: int
    table: RealArray = field(compare=False)
    """[phase, 8] float32: the weights of `width` cells in a row, then zeros."""

    def grid_shape(self, shape: Shape) -> Shape:
        """The oversampled grid for three axes. A leading axis of one voxel is not interpolated."""
        sizes = [scipy.fft.next_fast_len(max(int(np.ceil(n * self.oversampling)), WIDEST), real=True) for n in shape]
        return (1 if shape[0] == 1 else sizes[0], *sizes[1:])

    def deapodisation(self, offsets: Array, length: int) -> Array:
        """The factor for elements that lie `offsets` from the origin of a grid of `length` cells."""
        if length == 1:
            return np.ones(1, np.float32)
        return _deapodisation(offsets / length, self.width, self.oversampling).astype(np.float32)


def _deapodisation(cycles: RealArray, width: int, oversampling: float) -> Array:
    """One over the transform of the Kaiser-Bessel kernel of Beatty et al. (2005), 1 at the origin."""
    beta = np.pi * np.sqrt((width / oversampling * (oversampling - 0.5)) ** 2 - 0.8)
    root = np.sqrt(beta**2 - (np.pi * width * cycles) ** 2)
    return root / np.sinh(root) * np.sinh(beta) / beta


@cache
def gridding_kernel(tolerance: float, oversampling: float) -> GriddingKernel:
    """The narrowest kernel whose relative error, for white 3D input, is within `tolerance`.

    The weights are the least-squares fit to exact interpolation, given the deapodisation.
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
