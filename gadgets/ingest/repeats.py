"""Tell whether the counters `repetition` and `set` count the parts of one image, or images of their own.

Sequences use them both ways: for heartbeats, spokes or blocks, and for time points or contrasts. Parts complement each
other in k-space, whereas images cover the same cells again.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.ingest.completeness import Coverage
from gadgets.ingest.pick import REPEATS, is_open
from nrmc_core.data.scan import Grid, Heartbeat
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

MOST_OVERLAP = 0.5
"""Two parts of one image share fewer of their cells than this. It is a judgement, midway between the few central cells
that any two parts share and the nearly all that a repeat does."""


class RepeatCheck:
    """Watches each counter that the setting `pick` leaves open."""

    def __init__(self, grid: Grid, pick: str) -> None:
        self._grid, self._pick, self._beats = grid, pick, 0
        self._values: dict[str, set[int]] = {name: set() for name in REPEATS if is_open(pick, name)}
        self._first_two: dict[str, dict[int, Coverage]] = {name: {} for name in self._values}

    def watch(self, beats: Iterable[Heartbeat]) -> Iterator[Heartbeat]:
        """Pass the beats on, and record the k-space of each counter's first two values."""
        for beat in beats:
            if beat.imaging and beat.imaging.labels is not None:
                self._beats += 1
                for name, coverages in self._first_two.items():
                    labels = beat.imaging.labels[name]
                    for value in np.unique(labels).tolist():
                        self._values[name].add(value)
                        if value not in coverages and len(coverages) < 2:
                            coverages[value] = Coverage(self._grid)
                        if value in coverages:
                            coverages[value].add(beat.imaging.select_readouts(labels == value))
            yield beat

    def finish(self, journal: Journal) -> None:
        """Raise InputError if a counter counts images. Warn if its parts are summed and are not simply the beats."""
        for name, values in self._values.items():
            coverages = self._first_two.pop(name)  # They take a byte a voxel.
            if len(values) < 2:
                continue
            (first, one), (_, other) = coverages.items()
            before = f"{self._pick}," if self._pick else ""
            if one.overlap(other) > MOST_OVERLAP:
                raise InputError(
                    f"The scan covers its k-space again in each of {len(values)} values of the counter `{name}`, which "
                    f"may show different things. Choose one, as in --set pick={before}{name}={first}; or, to average "
                    f"them, pick={before}{name}=all."
                )
            if self._beats == 1 or len(values) < self._beats / 2:
                journal.warn(
                    Code.PARTS_SUMMED,
                    f"The {len(values)} values of the counter `{name}` fill different parts of k-space, and go into "
                    f"one image. Confirm that with pick={before}{name}=all, or choose one of them.",
                )
