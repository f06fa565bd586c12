"""Wavelet shrinkage that follows the noise, band by band and place by place."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pywt
from scipy import linalg

from nrmc_core.arrays import Array, ComplexArray, RealArray
from nrmc_core.operators.separable import apply_along_axes
from nrmc_core.operators.wavelet import Level, Wavelet
from nrmc_core.runtime import backend
from nrmc_core.solvers.regularisers import lattice_offsets

WAVELET = "sym4"
THRESHOLD = 1.5
"""In noise variances: a neighbourhood with less energy than this is taken to hold noise alone."""
MOST_ALIASING = 0.5
"""The largest share of a step's energy that may pass for its aliasing. So texture, however dense, comes through."""
PLAUSIBLE = 3.0
"""A stated noise level is believed up to so many times the variance that the image itself shows."""
MEDIAN_SQUARE = 0.455
"""Of a standard normal variable."""
EMPTY = 1e-6
"""Of the mean energy of a voxel."""
MOST_VALUES = 50_000
"""Of an array, for its statistics."""


class Noise(NamedTuple):
    """The complex noise in a gradient step of length 1, as a sum of independent waves."""

    frequencies: RealArray
    """[wave, axis] in cycles per voxel."""
    shares: RealArray
    """[wave] of the variance; they sum to 1."""
    variance: float | None
    """Of a voxel; None if it was not measured."""


class NoiseShrinkage:
    """A `Prox`: each wavelet detail keeps the share of its neighbourhood's energy that is not noise.

    That is a soft threshold which falls where there is structure. Real and imaginary parts are taken apart, since an
    image without its smooth `phase`, a factor for each voxel, has nearly all of its signal in the former.
    Call `observe` before each step.
    """

    def __init__(self, phase: ComplexArray, noise: Noise, shifts: int) -> None:
        self._phase, self._shifts, self._stated = phase, shifts, noise.variance
        self._wavelet = Wavelet(phase.shape, name=WAVELET)
        self._relative = _relative_variances(self._wavelet.levels, noise)
        self.noise_energy = 0.0
        """In the whole image, without aliasing. Known after the first `observe`."""
        self._voxel_variance = 0.0
        self._band_variances: list[RealArray] = []

    def observe(self, descent: ComplexArray) -> None:
        """Measure the noise in the step about to be taken. The aliasing of what the image still lacks counts too."""
        coefficients, empty = self._wavelet.forward(descent * self._phase.conj()), _empty_share(descent)
        energies = _energies([coefficients[band] for level in self._wavelet.levels for band in level.bands[1:]], empty)
        found = np.split(energies, np.cumsum([len(relative) for relative in self._relative[:-1]]), axis=1)
        # The finest bands hold the least aliasing, but one that k-space hardly reaches says nothing.
        reached = self._relative[0] > 0.1 * self._relative[0].max(initial=0)
        if not self._band_variances and reached.any():
            shown = float(np.median(found[0][0, reached] / self._relative[0][reached]))
            stated = self._stated
            self._voxel_variance = stated if stated is not None and stated <= PLAUSIBLE * shown else shown
            self.noise_energy = self._voxel_variance * descent.size * (1 - empty)
        self._band_variances = []
        for relative, (backgrounds, means) in zip(self._relative, found, strict=True):
            thermal = self._voxel_variance * relative
            self._band_variances.append(np.clip(backgrounds, thermal, thermal + MOST_ALIASING * means))

    def __call__(self, x: ComplexArray, step: float) -> ComplexArray:
        x = x * self._phase.conj()
        total = self._shrunk(x, 0, lattice_offsets(0, x.ndim), step)
        for placement in range(1, self._shifts):
            total += self._shrunk(x, 0, lattice_offsets(placement, x.ndim), step)
        total *= self._phase / self._shifts
        return total

    def _shrunk(self, x: ComplexArray, depth: int, offsets: list[int], step: float) -> ComplexArray:
        if depth == len(self._band_variances):
            return x
        xp, level = backend.namespace(x), self._wavelet.levels[depth]
        matrices = [np.roll(each, -offset, axis=1) for each, offset in zip(level.matrices, offsets, strict=True)]
        coefficients = apply_along_axes(matrices, x)
        parts = _parts(coefficients)
        squares = (parts * parts).view(np.complex64)[..., 0]
        energies = _parts(apply_along_axes(list(map(_neighbourhood, level.shape, level.halves)), squares))
        smooth, *details = level.bands
        for band, variance in zip(details, self._band_variances[depth].tolist(), strict=True):
            if noise := np.float32(THRESHOLD * step * variance / 2):
                parts[band] *= 1 - noise / xp.maximum(energies[band], noise)
        coefficients[smooth] = self._shrunk(coefficients[smooth], depth + 1, [0] * x.ndim, step)
        return apply_along_axes([matrix.T for matrix in matrices], coefficients)


def _parts(array: ComplexArray) -> RealArray:
    """A view with a last axis for the real and the imaginary part."""
    floats: Array = array.view(np.float32)
    return floats.reshape(*array.shape, 2)


def _energies(bands: list[ComplexArray], empty: float) -> RealArray:
    """[2, band] the noise's energy in a coefficient, by the quieter part's median, and then the mean energy.

    Both leave out the share of the coefficients that is `empty`.
    """
    scalars = []
    for values in map(_some, bands):
        xp = backend.namespace(values)
        scalars += [xp.percentile(part * part, 50 * (1 + empty)) for part in (values.real, values.imag)]
        scalars.append(backend.dot(values, values) / values.size)
    real, imaginary, means = np.reshape(backend.fetched(*scalars), (-1, 3)).T
    return np.array([2 * np.minimum(real, imaginary) / MEDIAN_SQUARE, means / (1 - empty)])


def _empty_share(image: ComplexArray) -> float:
    """Of the voxels: those that hold not even noise, as where coil maps are masked."""
    values = _some(image)
    return float((abs(values) ** 2 < EMPTY * backend.dot(values, values) / values.size).sum()) / values.size


def _some(array: ComplexArray) -> ComplexArray:
    return array.reshape(-1)[:: array.size // MOST_VALUES | 1]


def _relative_variances(levels: list[Level], noise: Noise) -> list[RealArray]:
    """For each level, the variance of a coefficient in each band of details, if that of a voxel is 1."""
    taps, frequencies = np.array(pywt.Wavelet(WAVELET).dec_lo), noise.frequencies.astype(float)
    passed, variances = noise.shares, []
    for level in levels:
        split = np.less(level.halves, level.shape)
        low = np.where(split, abs(np.polyval(taps, np.exp(2j * np.pi * frequencies))) ** 2, 1)
        sides = ([part.start is not None for part in band] for band in level.bands[1:])
        variances.append(np.array([passed @ np.where(is_detail, 2 - low, low).prod(axis=1) for is_detail in sides]))
        passed, frequencies = passed * low.prod(axis=1), frequencies * (1 + split)
    return variances


@lru_cache(maxsize=64)
def _neighbourhood(n: int, half: int) -> RealArray:
    """[n, n] the mean of each coefficient and its two neighbours, within its own band."""
    identities = (np.eye(size, dtype=np.float32) for size in (half, n - half) if size)
    return linalg.block_diag(*((each + np.roll(each, 1, 0) + np.roll(each, -1, 0)) / 3 for each in identities))
