"""Samples at the ends of the readouts that were never measured, although nothing says so.

A centre-out readout may begin while the receiver is still switching on. A converter may pad a partial echo with zeros.
Either way the samples would be taken for signal that is absent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nrmc_core.data.scan import Grid, Readouts

CENTRE_CELLS = 3.0
"""The signal peaks within so many Nyquist cells of the centre of k-space, whatever the object. It is a judgement."""
DEAD_SHARE = 0.25
"""A first sample with under this share of that peak's amplitude fell in the dead time. It is a judgement: in a
typical readout, the signal at the very centre is hardly ever below that around it."""


class DeadSamples(NamedTuple):
    """How many samples are dead at the start and at the end of every readout."""

    leading: int = 0
    trailing: int = 0

    @staticmethod
    def of(opening: Sequence[Readouts], grid: Grid | None) -> "DeadSamples":
        """Find them in the first blocks of one role, whose trajectory belongs to `grid`."""
        if not opening or grid is None:
            return DeadSamples()
        shortest = min(int(part.lengths.min()) for part in opening)
        starts, ends, radii = [], [], np.zeros(shortest)
        for part in opening:
            power = np.square(abs(part.data), dtype=float).sum(axis=0)
            rows = part.first_samples[:, None] + np.arange(shortest)
            starts.append(power[rows])
            ends.append(power[rows + part.lengths[:, None] - shortest])
            # The slice axis is left out, so that a stack's readouts count as starting at the centre too.
            radii = np.maximum(radii, np.linalg.norm(part.cycles_per_fov(grid)[rows, 1:], axis=-1).max(axis=0))
        first, last = np.concatenate(starts), np.concatenate(ends)
        leading, trailing = int(first.any(axis=0).argmax()), int(last[:, ::-1].any(axis=0).argmax())
        # The median is not moved by a spike.
        central = np.median(first, axis=0)[: np.count_nonzero(np.maximum.accumulate(radii) <= CENTRE_CELLS)]
        starts_outward = len(central) > 1 and radii[0] <= radii[1]
        if starts_outward and central[0] < DEAD_SHARE**2 * central.max():
            leading = int(central.argmax())  # The signal rises for as long as the receiver recovers.
        return DeadSamples(leading, trailing) if leading + trailing < shortest else DeadSamples()

    def removed_from(self, readouts: Readouts | None) -> Readouts | None:
        if readouts is None or not any(self):
            return readouts
        places = readouts.places_in_readouts()
        # A later readout that is too short to lose so many is of another kind, and stays whole.
        ends = np.repeat(readouts.lengths, readouts.lengths) - self.trailing
        return readouts.select(((places >= self.leading) & (places < ends)) | (ends <= self.leading))
