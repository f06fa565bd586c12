"""Locally adaptive wavelet shrinkage, whose threshold follows the noise in each band."""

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
"""The local mean energy, in noise variances, below which a coefficient is set to zero. A value of 1 gives the empirical
Wiener filter, which passes about half of the neighbourhoods that hold only noise. In 3D their mean of 27 squares has a
standard deviation of sqrt(2 / 27) = 0.27 variances, so this judgement lies about two of those above 1.
"""
MOST_ALIASING = 0.5
"""The largest share of a band's mean energy that may be counted as aliasing. Dense texture looks like noise to a
median, so it is a judgement below 1 / THRESHOLD, at which such texture would be removed whole.
"""
MOST_STATED_OVER_SHOWN = 3.0
"""A stated noise variance is believed up to this multiple of the one that the image itself shows. It is a judgement:
above the error of that estimate, and below what a noise scan with the wrong scale would give.
"""
CHI_SQUARED_MEDIAN = 0.455
"""The median of the square of a standard normal variable, 0.6745 squared."""
EMPTY_ENERGY = 1e-6
"""A voxel with less than this share of the mean energy counts as masked. It has to lie above the rounding error of
single precision, and below any real noise.
"""
MOST_VALUES = 50_000
"""About how many values of a large array its statistics are taken from. They give a variance to about 1%."""


class Noise(NamedTuple):
    """The spectrum of the complex noise in a gradient step of length 1, as a sum of independent plane waves."""

    frequencies: RealArray
    """[wave, axis] in cycles per voxel."""
    shares: RealArray
    """[wave] each wave's share of the variance; they sum to 1."""
    variance: float | None
    """The variance of one voxel, or None if it was not measured."""


class NoiseShrinkage:
    """A denoiser that serves as a `Prox`: each wavelet detail c becomes `c max(1 - THRESHOLD step v / e, 0)`.

    v is the variance of the noise and aliasing in its band, and e is the mean energy of c and its neighbours, three
    along each axis. This is a local Wiener filter, and acts as a threshold that falls where there is structure. The
    result is averaged over `shifts` placements of the wavelet.

    `phase` is the image's smooth phase, as a unit factor for each voxel. Once it is removed, nearly all signal is real,
    so the real and imaginary parts are shrunk separately, each with half of v. Call `observe` before each step.
    """

    def __init__(self, phase: ComplexArray, noise: Noise, shifts: int) -> None:
        self._phase, self._shifts, self._stated = phase, shifts, noise.variance
        self._wavelet = Wavelet(phase.shape, name=WAVELET)
        self._relative = _relative_variances(self._wavelet.levels, noise)
        self.noise_energy = 0.0
        """The thermal noise's energy in the whole image, without aliasing. It is known after the first `observe`."""
        self._voxel_variance = 0.0
        self._band_variances: list[RealArray] = []

    def observe(self, descent: ComplexArray) -> None:
        """Measure v in each band of the `descent` that is about to be added to the image.

        The aliasing of what the image still lacks counts as noise, so v falls toward the thermal level as the solve
        converges.
        """
        coefficients, empty = self._wavelet.forward(descent * self._phase.conj()), _empty_share(descent)
        details = [coefficients[band] for level in self._wavelet.levels for band in level.bands[1:]]
        energies = _noise_and_mean_energies(details, empty)
        found = np.split(energies, np.cumsum([len(relative) for relative in self._relative[:-1]]), axis=1)
        if not self._band_variances:
            self._estimate_thermal_noise(found[0][0], descent.size, empty)
        self._band_variances = []
        for relative, (backgrounds, means) in zip(self._relative, found, strict=True):
            thermal = self._voxel_variance * relative
            self._band_variances.append(np.clip(backgrounds, thermal, thermal + MOST_ALIASING * means))

    def _estimate_thermal_noise(self, finest_variances: RealArray, voxels: int, empty: float) -> None:
        """Set a voxel's variance from those of the finest bands [band], unless the stated one is plausible."""
        # The finest bands hold the least aliasing, but one that k-space hardly reaches says nothing.
        reached = self._relative[0] > 0.1 * self._relative[0].max(initial=0)
        if reached.any():
            shown, stated = float(np.median(finest_variances[reached] / self._relative[0][reached])), self._stated
            self._voxel_variance = stated if stated is not None and stated <= MOST_STATED_OVER_SHOWN * shown else shown
            self.noise_energy = self._voxel_variance * voxels * (1 - empty)

    def __call__(self, x: ComplexArray, step: float) -> ComplexArray:
        x = x * self._phase.conj()
        total = self._shrunk(x, 0, lattice_offsets(0, x.ndim), step)
        for placement in range(1, self._shifts):
            total += self._shrunk(x, 0, lattice_offsets(placement, x.ndim), step)
        total *= self._phase / self._shifts
        return total

    def _shrunk(self, x: ComplexArray, depth: int, offsets: list[int], step: float) -> ComplexArray:
        """Shrink the details of level `depth`, with its lattice shifted by `offsets`, and then the coarser levels."""
        if depth == len(self._band_variances):
            return x
        xp, level = backend.namespace(x), self._wavelet.levels[depth]
        matrices = [np.roll(each, -offset, axis=1) for each, offset in zip(level.matrices, offsets, strict=True)]
        coefficients = apply_along_axes(matrices, x)
        parts = _real_and_imaginary(coefficients)
        squares = (parts * parts).view(np.complex64)[..., 0]
        energies = _real_and_imaginary(
            apply_along_axes(list(map(_local_mean_matrix, level.shape, level.halves)), squares)
        )
        smooth, *details = level.bands
        for band, variance in zip(details, self._band_variances[depth].tolist(), strict=True):
            if noise := np.float32(THRESHOLD * step * variance / 2):
                parts[band] *= 1 - noise / xp.maximum(energies[band], noise)
        coefficients[smooth] = self._shrunk(coefficients[smooth], depth + 1, [0] * x.ndim, step)
        return apply_along_axes([matrix.T for matrix in matrices], coefficients)


def _real_and_imaginary(array: ComplexArray) -> RealArray:
    """A view with a last axis for the real and the imaginary part."""
    floats: Array = array.view(np.float32)
    return floats.reshape(*array.shape, 2)


def _noise_and_mean_energies(bands: list[ComplexArray], empty: float) -> RealArray:
    """Return [2, band]: the noise variance of a complex coefficient, and then its mean energy.

    The variance is the robust estimate from the median square of the real or the imaginary part, whichever is smaller.
    Both rows leave out the share of the coefficients that is `empty`.
    """
    scalars = []
    for values in map(_subsample, bands):
        xp = backend.namespace(values)
        scalars += [xp.percentile(part * part, 50 * (1 + empty)) for part in (values.real, values.imag)]
        scalars.append(backend.dot(values, values) / values.size)
    real, imaginary, means = np.reshape(backend.fetched(*scalars), (-1, 3)).T
    return np.array([2 * np.minimum(real, imaginary) / CHI_SQUARED_MEDIAN, means / (1 - empty)])


def _empty_share(image: ComplexArray) -> float:
    """Return the share of the voxels that hold not even noise, as where coil maps are masked."""
    values = _subsample(image)
    return float((abs(values) ** 2 < EMPTY_ENERGY * backend.dot(values, values) / values.size).sum()) / values.size


def _subsample(array: ComplexArray) -> ComplexArray:
    """Return evenly spaced values of `array`. The stride is odd, so that it does not keep to the even columns."""
    return array.reshape(-1)[:: array.size // MOST_VALUES | 1]


def _relative_variances(levels: list[Level], noise: Noise) -> list[RealArray]:
    """Return, for each level, the noise variance [band] of a detail coefficient if that of a voxel is 1.

    It is the noise's spectrum summed under the band's power response. Along one axis, the low-pass filter has the
    response `|H(f)|^2`, and its orthogonal high-pass has `2 - |H(f)|^2`. Each decimation doubles the frequencies.
    """
    taps, frequencies = np.array(pywt.Wavelet(WAVELET).dec_lo), noise.frequencies.T.astype(float, order="C")
    passed, variances = noise.shares, []
    for level in levels:
        split, by_band = np.less(level.halves, level.shape), [passed]
        for cycles in frequencies[split]:
            low = abs(np.polyval(taps, np.exp(2j * np.pi * cycles))) ** 2
            by_band = [shares * side for shares in by_band for side in (low, 2 - low)]
        variances.append(np.array([shares.sum() for shares in by_band[1:]]))
        passed, frequencies = by_band[0], frequencies * (1 + split[:, None])
    return variances


@lru_cache(maxsize=64)
def _local_mean_matrix(n: int, half: int) -> RealArray:
    """Return the matrix [n, n] that averages each coefficient with its two neighbours, within its own band."""
    identities = (np.eye(size, dtype=np.float32) for size in (half, n - half) if size)
    return linalg.block_diag(*((each + np.roll(each, 1, 0) + np.roll(each, -1, 0)) / 3 for each in identities))
