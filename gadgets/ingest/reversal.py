"""Put the samples of readouts with flag 22 (reversed) into the order of their trajectory.

Some writers store them in that order already, and others against it. The signal is strongest at the centre of k-space,
so the right order is the one that puts the power nearer the centre.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets.mrd.acquisition import REVERSED, Acquisition
from nrmc_core.arrays import RealArray
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_DECISIVE_RADIUS_RATIO = 0.6
"""One order wins if its `_signal_radius` is under this fraction of the other's.

It is a judgement. The ratio is small for a centre-out readout, and near 1 for a symmetric echo, which cannot decide.
"""


class Reversal:
    """Turns the reversed readouts of one role, as `choice` says: `keep`, `turn`, or `auto` to go by their signal."""

    def __init__(self, choice: str, role: str, journal: Journal) -> None:
        self._choice, self._role, self._journal = choice, role, journal

    def apply(self, readouts: list[Acquisition], trajectories: Sequence[RealArray]) -> list[Acquisition]:
        """Return a block with its samples in order. `trajectories` has [kept sample, column] for each readout."""
        flagged = [index for index, each in enumerate(readouts) if each.has_flag(REVERSED)]
        if not flagged or self._choice == "keep":
            return readouts
        turned = list(readouts)
        for index in flagged:
            turned[index] = replace(readouts[index], data=readouts[index].data[:, ::-1])
        if self._choice == AUTO:
            self._decide(*(_signal_radius(each, trajectories, flagged) for each in (readouts, turned)))
        return turned if self._choice == "turn" else readouts

    def _decide(self, as_stored: float, turned: float) -> None:
        """Settle `keep` or `turn` for the rest of the scan, from the signal's radius in each order."""
        if np.isnan(as_stored):  # No signal to go by.
            return
        self._choice = "turn" if turned < _DECISIVE_RADIUS_RATIO * as_stored else "keep"
        self._journal.infer(f"{self._role}_reversed_readouts", self._choice)
        if self._choice == "keep" and not as_stored < _DECISIVE_RADIUS_RATIO * turned:
            self._journal.warn(
                Code.REVERSAL_ASSUMED,
                f"Some {self._role} readouts have flag 22 (reversed), and their samples are taken to run as their "
                "trajectory does. Say whether they do with --set reversed_readouts=keep or turn.",
            )


def _signal_radius(readouts: list[Acquisition], trajectories: Sequence[RealArray], chosen: list[int]) -> float:
    """Return the power-weighted mean radius in k-space of the `chosen` readouts: sum(|y|**2 |k|) / sum(|y|**2).

    A third column that is really a density weight does no harm, since it grows with the radius too.
    """
    data = np.concatenate([readouts[index].data[:, readouts[index].kept] for index in chosen], axis=1)
    radii = np.concatenate([np.linalg.norm(trajectories[index][:, :3], axis=1) for index in chosen])
    with np.errstate(all="ignore"):
        powers = np.nansum(abs(data.astype(complex)) ** 2, axis=0)
        return float(np.nansum(powers * radii) / powers.sum())
