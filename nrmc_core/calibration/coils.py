"""Noise whitening and coil compression, as one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.arrays import Array
from nrmc_core.errors import InputError
from nrmc_core.scan import Readouts

DEAD_NOISE_POWER = 1e-5
"""Relative to the median; whitening a channel this quiet would only amplify rounding."""


@dataclass(frozen=True)
class VirtualCoils:
    matrix: Array
    """[virtual coil, coil]. It also brings the data near 1, so that later steps need not mind their scale."""
    unmixing: Array
    """[coil, virtual coil] the way back."""
    energy_kept: float

    def apply(self, readouts: Readouts) -> Readouts:
        # Coil-last in memory, which is how the SENSE kernels read it.
        return replace(readouts, data=(readouts.data.T @ self.matrix.T).T)

    def shading(self, coil_maps: Array) -> Array:
        """The factor that returns an image made with these virtual maps to the real coils' root sum of squares."""
        return np.linalg.norm(np.tensordot(self.unmixing, coil_maps, 1), axis=0)


def fit_virtual_coils(readouts: Sequence[Readouts], noise: Array | None, count: int) -> VirtualCoils:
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
    return VirtualCoils(matrix.astype(np.complex64), unmixing * peak, float(powers[kept].sum() / powers.sum()))


def whitening_matrix(noise: Array) -> Array:
    """[channel, coil] that makes the noise white. Dead coils get no channel."""
    noise = noise.astype(complex)
    if noise.shape[1] < 4 * len(noise) or not noise.any():
        return np.eye(len(noise))
    powers, directions = np.linalg.eigh(noise @ noise.conj().T / noise.shape[1])
    alive = powers > DEAD_NOISE_POWER * max(np.median(powers), DEAD_NOISE_POWER * powers[-1])
    return (directions[:, alive] / np.sqrt(powers[alive])).conj().T
