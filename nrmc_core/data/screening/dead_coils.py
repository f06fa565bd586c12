"""Coils that carry no signal."""

from collections.abc import Sequence

import numpy as np

from nrmc_core.arrays import Mask
from nrmc_core.calibration.coils import DEAD_NOISE_POWER
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.data.screening.spikes import CENTRE_CYCLES, radii_cycles

_FEWEST_SAMPLES = 50
_NO_ECHO = 1.5
"""The centre of k-space over its outer half, in median amplitude. Noise gives 1."""
_CLEAR_ECHO = 10.0


def dead_coils(blocks: Sequence[Readouts], grid: Grid) -> Mask:
    """[coil] whether each is silent in these imaging blocks, or holds only noise while another sees an echo."""
    readouts = Readouts.join(blocks)
    stride = 1 + readouts.data.shape[1] // 100_000
    amplitudes, radii = np.abs(readouts.data[:, ::stride]).astype(float), radii_cycles(readouts, grid)[::stride]
    # Quantiles throughout, since spikes have not yet been taken out.
    levels = np.quantile(amplitudes, 0.9, axis=1)
    if not levels.any():
        return np.zeros(len(levels), bool)
    dead = levels < DEAD_NOISE_POWER**0.5 * np.median(levels[levels > 0])
    regions = radii < CENTRE_CYCLES, radii > max(radii.max() / 2, CENTRE_CYCLES)
    if min(region.sum() for region in regions) >= _FEWEST_SAMPLES:
        centre, outer = (np.median(amplitudes[:, region], axis=1) for region in regions)
        if (centre > _CLEAR_ECHO * outer)[~dead].any():
            dead |= centre < _NO_ECHO * outer
    return dead
