"""Detect a scan that stopped early.

A scanner that is stopped ends its stream just as it ends a whole scan. The evidence is therefore indirect: the encoding
counters against the header's limits, the flag on the last readout, and the coverage of k-space.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gadgets.mrd.acquisition import LAST_IN_MEASUREMENT, LINE, PARTITION, Acquisition, CutOff
from gadgets.mrd.header import Header, limit_name
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_COMPLETE_FRACTION = 0.8
"""A scan is partial if a counter takes under this fraction of the values that the header promises.

It is a judgement that lets a scan lose up to a fifth of its beats without being marked.
"""
_FULL_COVERAGE = 0.7
"""A scan with a lower `Coverage.share` may be undersampled.

Cones at the Nyquist rate cover 0.85 to 0.9, and three quarters of those cones cover about this much.
"""
_COVERAGE_RADIUS = 0.45
"""Coverage is counted within this radius, in cycles per voxel: nine tenths of the way to the edge of k-space."""
_CLOSING_READOUTS, _MOST_END_FLAGS = 64, 3
"""Flag 25 (last in measurement) marks a proper end if it comes within the last 64 readouts, and at most 3 times.

Both are judgements. An iNAV may follow the flagged readout, and some writers set the flag in every repetition.
"""

_COUNTERS = LINE, PARTITION, "segment"
"""The encoding counters that may step through a scan from its start to its end."""


class Coverage:
    """Records which cells of a grid's k-space hold at least one sample."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._hit = grid, np.zeros(grid.shape, bool)

    def add(self, readouts: Readouts) -> None:
        cells = np.rint(readouts.trajectory_per_mm.T * np.array(self._grid.fov_mm, np.float32)[:, None]).astype(np.intp)
        self._hit.flat[np.ravel_multi_index(tuple(cells), self._grid.shape, mode="wrap")] = True

    def overlap(self, other: "Coverage") -> float:
        """Return the cells that both hold, as a share of those of the fuller one."""
        return np.count_nonzero(self._hit & other._hit) / max(map(np.count_nonzero, (self._hit, other._hit)))

    def share(self) -> float:
        """Return the fraction of the cells within `_COVERAGE_RADIUS` that hold a sample."""
        along, *across = (np.fft.fftfreq(size) ** 2 for size in self._grid.shape)
        plane = np.add.outer(*across)
        inside = [
            (plane <= _COVERAGE_RADIUS**2 - square, cells) for square, cells in zip(along, self._hit, strict=True)
        ]
        return sum(int(cells[mask].sum()) for mask, cells in inside) / sum(int(mask.sum()) for mask, _ in inside)


class CompletenessCheck:
    """Watches for a stream that breaks off, and counts the imaging readouts against the header's encoding limits."""

    def __init__(self, header: Header, journal: Journal) -> None:
        self.partial = False
        """Whether the scan stopped early. It is final once `finish` has been called."""
        self._header, self._journal = header, journal
        self._space = self._readouts = 0
        self._imaging_ends_flagged = False
        """Whether the latest imaging readout has flag 25."""
        self._flagged_ends, self._since_flagged_end = 0, _CLOSING_READOUTS
        """The number of runs of readouts with flag 25, of any role, and the number of readouts since the last run."""
        self._first_beat: dict[str, set[int]] = {}
        self._last: dict[str, int] = {}
        self._seen: dict[str, set[int]] = {counter: set() for counter in _COUNTERS}

    def until_cut_off(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass the readouts on. If their stream breaks off, mark the scan partial and end without an error."""
        try:
            for acquisition in acquisitions:
                flagged = acquisition.has_flag(LAST_IN_MEASUREMENT)
                self._flagged_ends += flagged and self._since_flagged_end > 0
                self._since_flagged_end = 0 if flagged else self._since_flagged_end + 1
                yield acquisition
        except CutOff as cause:
            self.partial = True
            self._journal.warn(Code.PARTIAL_SCAN, str(cause))

    def add(self, imaging: Sequence[Acquisition]) -> None:
        """Record the encoding counters of one heartbeat's imaging readouts."""
        for readout in imaging:
            self._imaging_ends_flagged = readout.has_flag(LAST_IN_MEASUREMENT)
            self._space, counters = int(readout.head["encoding_space_ref"]), readout.head["idx"]
            self._readouts += 1
            for counter, values in self._seen.items():
                self._last[counter] = int(counters[counter])
                values.add(self._last[counter])
        if imaging and not self._first_beat:
            self._first_beat = {counter: set(values) for counter, values in self._seen.items()}

    def finish(self, known_partial: bool) -> None:
        """Decide whether the scan is partial, and warn if its counters show that it is.

        `known_partial` says that the source of the trajectory has shown it already, by having rows left over.
        """
        self.partial |= known_partial
        # Converters fill in limits for counters that the sequence never uses, so only those that moved count.
        counts = {counter: len(values) for counter, values in self._seen.items() if len(values) > 1}
        for counter, count in (counts or {LINE: self._readouts}).items():
            promised = self._promised(counter)
            far_short = 0 < count < _COMPLETE_FRACTION * promised and not self._ran_to_its_end(counter)
            if (far_short or self._stopped_within_its_plan(counter)) and not self.partial:
                self.partial = True
                self._journal.warn(
                    Code.PARTIAL_SCAN,
                    f"The scan seems to have stopped early: it has {count} of the {promised} values of "
                    f"{limit_name(counter)} that its header promises. The image is marked partial.",
                )

    def warn_if_undersampled(self, coverage: Coverage) -> None:
        """Warn if k-space is poorly covered and no flag marks the scan's end. Call it after `finish`.

        This catches a stop that nothing else shows: Gadgetron closes its stream normally when its client is killed, and
        a header need not state any encoding limits.
        """
        has_end = self._flagged_ends <= _MOST_END_FLAGS and self._since_flagged_end < _CLOSING_READOUTS
        if self.partial or has_end or (share := coverage.share()) >= _FULL_COVERAGE:
            return
        self._journal.warn(
            Code.UNDERSAMPLED,
            f"The readouts cover {share:.0%} of k-space, and flag 25 does not mark the last of them. Unless the scan "
            "is undersampled by design, it stopped early. The image is marked undersampled.",
        )

    def _ran_to_its_end(self, counter: str) -> bool:
        """Whether the counter ended on its stated maximum and skipped no value on the way.

        Such a scan is complete however few values it has, since some writers start far above the minimum that they
        state.
        """
        values, (_, maximum) = self._seen[counter], self._limits(counter)
        return self._last[counter] == maximum == max(values) and len(values) == maximum - min(values) + 1

    def _stopped_within_its_plan(self, counter: str) -> bool:
        """Whether an interleaved counter shows that the scan stopped before its last heartbeats.

        This finds a stop that is too late for `_COMPLETE_FRACTION`. With 12 values in 4 beats, the first beat acquires
        0, 4, 8, the second 1, 5, 9, and so on. A first beat that is spread evenly over exactly the stated range shows
        that the range is real. If the scan then ends with 2, 6, 10, its fourth beat was never played. If it ends with
        3, 7, 11, any missing values were lost on the way, and the scan did not stop.
        """
        first, values = self._first_beat.get(counter, set()), self._seen[counter]
        minimum, maximum = self._limits(counter)
        if self._imaging_ends_flagged or len(first) < 2 or max(values) >= maximum:
            return False
        beats, remainder = divmod(maximum - minimum + 1, len(first))
        if remainder or beats < 2 or first != set(range(minimum, maximum + 1, beats)):
            return False
        highest = max((value - minimum) % beats for value in values)
        in_turn = (self._last[counter] - minimum) % beats == highest
        return in_turn and len(values) < self._promised(counter)

    def _promised(self, counter: str) -> int:
        """Return how many values the header says that a counter takes, allowing for parallel imaging."""
        minimum, maximum = self._limits(counter)
        return (maximum - minimum + 1) // self._header.acceleration(self._space, counter)

    def _limits(self, counter: str) -> tuple[int, int]:
        minimum, maximum = (self._header.encoding_limit(self._space, counter, each) for each in ("minimum", "maximum"))
        return minimum, maximum
