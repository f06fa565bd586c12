"""Noise whitening and coil compression, as one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Readouts
from nrmc_core.errors import InputError

DEAD_NOISE_POWER = 1e-5
"""The noise power, relative to the median channel's, below which a channel is dead. Whitening it would only amplify
rounding. It is 0.3% in amplitude: a judgement, far below the spread of working channels and far above rounding.
"""
COMPRESSION_SAMPLES = 200_000
"""About how many samples the coils' covariance is taken from. It is a judgement: thousands for each coil of a large
array, and still quick to multiply.
"""


@dataclass(frozen=True)
class VirtualCoils:
    """The linear map from the real coils to fewer virtual ones, and what is needed to undo it."""

    matrix: ComplexArray
    """[virtual coil, coil]. It also brings the data near 1, so that later steps need not mind their scale."""
    unmixing: ComplexArray
    """[coil, virtual coil] a right inverse of `matrix`, which leads back to the real coils."""
    energy_kept: float
    """The share of the whitened data's energy that the virtual coils hold."""
    noise_covariance: ComplexArray | None
    """[coil, coil] of the real coils, if it was measured."""

    def apply(self, readouts: Readouts) -> Readouts:
        """Return the `readouts`, and their noise levels, in virtual coils."""
        # Coil-last in memory, which is how the SENSE kernels read it.
        data = (readouts.data.T @ self.matrix.T).T
        return replace(readouts, data=data, noise_std=self._noise_std(readouts.noise_std))

    def _noise_std(self, stated: RealArray | None) -> RealArray | None:
        """Return each virtual coil's noise level, `sqrt(diag(M C M^H))` for the matrix M.

        The real coils' covariance C has the `stated` levels and the measured correlations, where each is known.
        """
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
    """Prewhiten by `noise` [coil, sample], if any, and compress the coils by principal component analysis.

    The matrix is `U^H P / peak`, where P whitens, and U holds the `count` leading eigenvectors of the whitened data's
    covariance. A `count` of 0 keeps them all.
    """
    stride = max(1, sum(part.data.shape[1] for part in readouts) // COMPRESSION_SAMPLES)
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
    """Return the covariance [coil, coil] of `noise` [coil, sample], or None with under four samples for each coil."""
    if noise is None or noise.shape[1] < 4 * len(noise) or not noise.any():
        return None
    noise = noise.astype(complex)
    covariance: ComplexArray = noise @ noise.conj().T / noise.shape[1]
    return covariance


def whitening_matrix(noise: ComplexArray) -> ComplexArray | RealArray:
    """Return the prewhitening matrix `D^(-1/2) V^H` [channel, coil] for the noise covariance `V D V^H`.

    Dead coils get no channel. If the covariance cannot be measured, the matrix is the identity.
    """
    covariance = noise_covariance(noise)
    if covariance is None:
        return np.eye(len(noise))
    powers, directions = np.linalg.eigh(covariance)
    alive = powers > DEAD_NOISE_POWER * max(np.median(powers), DEAD_NOISE_POWER * powers[-1])
    return (directions[:, alive] / np.sqrt(powers[alive])).conj().T
