"""Coils that carry no signal."""

from collections.abc import Sequence

import numpy as np

from nrmc_core.arrays import Mask
from nrmc_core.calibration.coils import DEAD_NOISE_POWER
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.data.screening.spikes import CENTRE_CYCLES, radii_cycles

_FEWEST_SAMPLES = 50
"""The fewest samples from which a median amplitude is trusted. Fifty give that of noise to about 10%."""
_NO_ECHO = 1.5
"""The median amplitude at the centre of k-space, over that in its outer half, below which a coil holds only noise.
Noise gives 1, and the limit lies a few standard errors of `_FEWEST_SAMPLES` above that.
"""
_CLEAR_ECHO = 10.0
"""The same ratio that some coil must exceed before any is judged by it. It is a judgement, far above `_NO_ECHO`, so
that a small or faint object does not cost a scan its coils.
"""


def dead_coils(blocks: Sequence[Readouts], grid: Grid) -> Mask:
    """Return a mask [coil] of the coils that are silent in `blocks`, or hold only noise while another sees an echo."""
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
