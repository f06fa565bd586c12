"""Noise whitening and coil compression, as one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Readouts
from nrmc_core.errors import InputError

DEAD_NOISE_POWER = 1e-5
"""Relative to the median; whitening a channel this quiet would only amplify rounding."""


@dataclass(frozen=True)
class VirtualCoils:
    matrix: ComplexArray
    """[virtual coil, coil]. It also brings the data near 1, so that later steps need not mind their scale."""
    unmixing: ComplexArray
    """[coil, virtual coil] the way back."""
    energy_kept: float
    noise_covariance: ComplexArray | None
    """[coil, coil] of the real coils, if it was measured."""

    def apply(self, readouts: Readouts) -> Readouts:
        # Coil-last in memory, which is how the SENSE kernels read it.
        data = (readouts.data.T @ self.matrix.T).T
        return replace(readouts, data=data, noise_std=self._noise_std(readouts.noise_std))

    def _noise_std(self, stated: RealArray | None) -> RealArray | None:
        """[virtual coil]. The real coils' levels are the `stated` ones, and their correlations the measured ones."""
        covariance = self.noise_covariance
        if covariance is None:
            return None if stated is None else np.linalg.norm(self.matrix * stated, axis=1)
        measured = np.sqrt(covariance.diagonal().real)
        mixing = self.matrix if stated is None else self.matrix * (stated / np.where(measured > 0, measured, 1))
        variances: RealArray = ((mixing @ covariance) * mixing.conj()).real.sum(axis=1)
        return np.sqrt(variances)

    def shading(self, coil_maps: ComplexArray) -> RealArray:
        """The factor that returns an image made with these virtual maps to the real coils' root sum of squares."""
        return np.linalg.norm(np.tensordot(self.unmixing, coil_maps, 1), axis=0)


def fit_virtual_coils(readouts: Sequence[Readouts], noise: ComplexArray | None, count: int) -> VirtualCoils:
    """Whiten by `noise` [coil, sample], if any, and keep the `count` strongest components; 0 keeps all."""
    stride = max(1, sum(part.data.shape[1] for part in readouts) // 200_000)
    samples = np.concatenate([part.data[:, ::stride] for part in readouts], axis=1).astype(complex)
    if not samples.any():
        raise InputError("The scan's data are all zero. Check that it is a measurement and not a protocol file.")
    whitening = np.eye(len(samples)) if noise is None else whitening_matrix(noise)
    samples = whitening @ samples
    powers, components = np.linalg.eigh(samples @ samples.conj().T)
    kept = slice(None, -count - 1 if count else None, -1)
    peak = abs(samples).max()
    matrix, unmixing = components[:, kept].conj().T @ whitening / peak, np.linalg.pinv(whitening) @ components[:, kept]
    energy_kept = float(powers[kept].sum() / powers.sum())
    return VirtualCoils(matrix.astype(np.complex64), unmixing * peak, energy_kept, noise_covariance(noise))


def noise_covariance(noise: ComplexArray | None) -> ComplexArray | None:
    """[coil, coil] of `noise` [coil, sample]; None if there is too little of it to tell."""
    if noise is None or noise.shape[1] < 4 * len(noise) or not noise.any():
        return None
    noise = noise.astype(complex)
    covariance: ComplexArray = noise @ noise.conj().T / noise.shape[1]
    return covariance


def whitening_matrix(noise: ComplexArray) -> ComplexArray | RealArray:
    """[channel, coil] that makes the noise white. Dead coils get no channel."""
    covariance = noise_covariance(noise)
    if covariance is None:
        return np.eye(len(noise))
    powers, directions = np.linalg.eigh(covariance)
    alive = powers > DEAD_NOISE_POWER * max(np.median(powers), DEAD_NOISE_POWER * powers[-1])
    return (directions[:, alive] / np.sqrt(powers[alive])).conj().T
