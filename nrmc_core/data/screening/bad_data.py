"""Takes dead coils and spiked readouts out of a scan's heartbeats."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import IntArray, Mask
from nrmc_core.data.scan import Grid, Heartbeat, Readouts, Scan
from nrmc_core.data.screening.dead_coils import dead_coils
from nrmc_core.data.screening.spikes import SpikeFinder
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

FEWEST_OPENING_BEATS = 3
"""The beats from which dead coils and the usual amplitudes are learnt. Three is the fewest in which one bad beat is
outvoted, and more would delay a streamed scan.
"""


def screen_scan(scan: Scan, keep_spikes: bool, journal: Journal) -> Scan:
    """Return a whole scan without its dead coils and spiked readouts. Even an emptied beat keeps its index."""
    with_imaging = [index for index, beat in enumerate(scan.beats) if beat.imaging][:FEWEST_OPENING_BEATS]
    bad_data = BadDataFilter(scan.beats[: with_imaging[-1] + 1], scan.grid, scan.inav_grid, keep_spikes)
    beats = [bad_data.clean(beat) for beat in scan.beats]
    bad_data.report(journal)
    if bad_data.left_out:
        journal.infer("readouts_left_out", bad_data.left_out)
    return replace(scan, beats=beats, noise=None if scan.noise is None else scan.noise[bad_data.alive])


class BadDataFilter:
    """Removes dead coils and spiked readouts from a scan, one heartbeat at a time.

    It is set up on the `opening` beats, of which one must have imaging readouts. Then `clean` every beat in order,
    starting with those.
    """

    def __init__(self, opening: Sequence[Heartbeat], grid: Grid, inav_grid: Grid | None, keep_spikes: bool) -> None:
        imaging = [beat.imaging for beat in opening if beat.imaging]
        inavs = [beat.inav for beat in opening if beat.inav and inav_grid]
        self.alive = ~dead_coils(imaging, grid)
        """[coil] whether each coil is kept."""
        self._keep_spikes, self._has_inavs = keep_spikes, inav_grid is not None
        self._imaging = SpikeFinder(grid, [self._live(block) for block in imaging])
        self._inav = SpikeFinder(inav_grid or grid, [self._live(block) for block in inavs])
        self._silent_beats = np.zeros(len(self.alive), int)
        self._spiked_readouts = 0

    @property
    def left_out(self) -> dict[str, int]:
        """The count of readouts that have been left out so far, by cause."""
        return {"spikes": self._spiked_readouts} if self._spiked_readouts else {}

    def clean(self, beat: Heartbeat) -> Heartbeat:
        """Return the beat without its bad data. An iNAV without a grid is of no use, and is dropped too."""
        imaging = inav = None
        if beat.imaging:
            self._silent_beats += self.alive & ~beat.imaging.data.any(axis=1)
            imaging = self._cleaned(beat.imaging, self._imaging, whole=False)
        if beat.inav and self._has_inavs:
            inav = self._cleaned(beat.inav, self._inav, whole=True)
        return Heartbeat(beat.time_s, imaging, inav)

    def report(self, journal: Journal) -> None:
        """Warn of the coils and readouts that were left out, and of coils that fell silent for some beats."""
        if not self.alive.all():
            journal.infer("dead_coils", np.flatnonzero(~self.alive).tolist())
            journal.warn(Code.DEAD_COILS, f"Left out for carrying no signal: {_named(~self.alive)}.")
        if self._silent_beats.any():
            journal.warn(
                Code.COILS_INTERRUPTED,
                f"Zero in up to {self._silent_beats.max()} heartbeats but not in the others: "
                f"{_named(self._silent_beats)}. Expect streaks and shading.",
            )
        if self._spiked_readouts:
            journal.warn(
                Code.READOUTS_SPIKED,
                f"{self._spiked_readouts} readouts were left out: spikes. "
                "If the object is a grid or a thin plate, use --set spiked_readouts=keep.",
            )

    def _live(self, block: Readouts) -> Readouts:
        """Return the block without dead coils and empty readouts."""
        block = block.select_coils(self.alive)
        return block if block.lengths.all() else block.select_readouts(block.lengths > 0)

    def _cleaned(self, block: Readouts, finder: SpikeFinder, whole: bool) -> Readouts | None:
        """Return the block's good readouts, or None. With `whole`, as for an iNAV, one spike discards them all."""
        block = self._live(block)
        if self._keep_spikes or not (spiked := finder.spiked(block)).any():
            return block
        good = ~(spiked | whole)
        self._spiked_readouts += int((~good).sum())
        return block.select_readouts(good) if good.any() else None


def _named(coils: Mask | IntArray) -> str:
    numbers = np.flatnonzero(coils).tolist()
    return f"coil{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))} of {len(coils)}, counted from 0"
