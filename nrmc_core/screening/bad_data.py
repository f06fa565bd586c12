"""Takes dead coils and spiked readouts out of a scan's heartbeats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import Array
from nrmc_core.journal import Journal
from nrmc_core.scan import Grid, Heartbeat, Readouts
from nrmc_core.screening.dead_coils import dead_coils
from nrmc_core.screening.spikes import SpikeFinder
from nrmc_core.settings import Settings

SPIKED = "spikes"


class BadDataFilter:
    """Set up on the first beats, of which one must have imaging readouts. Then `clean` each beat, those included."""

    def __init__(
        self, first: Sequence[Heartbeat], grid: Grid, inav_grid: Grid | None, settings: Settings, left_out: Counter[str]
    ) -> None:
        imaging, inavs = [beat.imaging for beat in first if beat.imaging], [beat.inav for beat in first if beat.inav]
        self.alive = ~dead_coils(imaging, grid)
        """[coil] whether each is kept."""
        self._left_out, self._keep_spikes = left_out, settings.spiked_readouts == "keep"
        self._imaging = SpikeFinder(grid, [self._live_coils(block) for block in imaging])
        self._inav = SpikeFinder(inav_grid or grid, [self._live_coils(block) for block in inavs])
        self._silent_beats = np.zeros(len(self.alive), int)

    def clean(self, beat: Heartbeat) -> Heartbeat:
        if beat.imaging:
            self._silent_beats += self.alive & ~beat.imaging.data.any(axis=1)
        imaging = beat.imaging and self._without_spikes(self._live_coils(beat.imaging), self._imaging, whole=False)
        inav = beat.inav and self._without_spikes(self._live_coils(beat.inav), self._inav, whole=True)
        return Heartbeat(beat.time_s, imaging, inav)

    def report(self, journal: Journal) -> None:
        if not self.alive.all():
            journal.infer("dead_coils", np.flatnonzero(~self.alive).tolist())
            journal.warn("dead_coils", f"Left out for carrying no signal: {_named(~self.alive)}.")
        if self._silent_beats.any():
            journal.warn(
                "coils_interrupted",
                f"Zero in up to {self._silent_beats.max()} heartbeats but not in the others: "
                f"{_named(self._silent_beats)}. Expect streaks and shading.",
            )

    def _live_coils(self, block: Readouts) -> Readouts:
        return block if self.alive.all() else replace(block, data=block.data[self.alive])

    def _without_spikes(self, block: Readouts, finder: SpikeFinder, whole: bool) -> Readouts | None:
        """`whole` is for an iNAV, which is of no use in part."""
        if self._keep_spikes or not (spiked := finder.spiked(block)).any():
            return block
        good = ~(spiked | whole)
        self._left_out[SPIKED] += int((~good).sum())
        if not good.any():
            return None
        samples = np.repeat(good, block.lengths)
        return Readouts(block.data.compress(samples, axis=1), block.trajectory_per_mm[samples], block.lengths[good])


def _named(coils: Array) -> str:
    numbers = np.flatnonzero(coils).tolist()
    return f"coil{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))} of {len(coils)}, counted from 0"
