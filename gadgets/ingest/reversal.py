"""Readouts with flag 22. Some writers store them in the order of their trajectory, and some against it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets.mrd.acquisition import REVERSED, Acquisition
from nrmc_core.arrays import RealArray
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_CLEARLY_NEARER = 0.6


class Reversal:
    """For the blocks of one role. The first with the flag decides, by where in k-space its signal is strong."""

    def __init__(self, choice: str, role: str, journal: Journal) -> None:
        self._choice, self._role, self._journal = choice, role, journal

    def apply(self, readouts: list[Acquisition], trajectories: Sequence[RealArray]) -> list[Acquisition]:
        """`trajectories` are [kept sample, column] for each readout."""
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
        if np.isnan(as_stored):  # No signal to go by.
            return
        self._choice = "turn" if turned < _CLEARLY_NEARER * as_stored else "keep"
        self._journal.infer(f"{self._role}_reversed_readouts", self._choice)
        if self._choice == "keep" and not as_stored < _CLEARLY_NEARER * turned:
            self._journal.warn(
                Code.REVERSAL_ASSUMED,
                f"Some {self._role} readouts have flag 22 (reversed), and their samples are taken to run as their "
                "trajectory does. Say whether they do with --set reversed_readouts=keep or turn.",
            )


def _signal_radius(readouts: list[Acquisition], trajectories: Sequence[RealArray], chosen: list[int]) -> float:
    """The mean distance from the centre of k-space, weighted by power. A third column may be a weight, and grow too."""
    data = np.concatenate([readouts[index].data[:, readouts[index].kept] for index in chosen], axis=1)
    radii = np.concatenate([np.linalg.norm(trajectories[index][:, :3], axis=1) for index in chosen])
    with np.errstate(all="ignore"):
        powers = np.nansum(abs(data.astype(complex)) ** 2, axis=0)
        return float(np.nansum(powers * radii) / powers.sum())
