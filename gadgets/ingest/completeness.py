"""Whether a scan stopped early. A scanner that is stopped ends its stream as it would a whole scan."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gadgets.mrd.acquisition import LAST_IN_MEASUREMENT, LINE, PARTITION, Acquisition, CutOff
from gadgets.mrd.header import Header, limit_name
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_ENOUGH = 0.8
"""A scan that merely lost some beats has more than this fraction of what its header promised."""
_ENOUGH_COVERED = 0.7
"""Cones at the Nyquist rate cover 0.85 to 0.9, and three quarters of them about this."""
_CLOSING_READOUTS, _MOST_ENDS = 64, 3
"""Flag 25 ends a scan if it comes so near the end, and no more often. Some set it for each repetition."""

_COUNTERS = LINE, PARTITION, "segment"
"""Those that may run through a scan."""


class Coverage:
    """The cells of a grid's k-space that hold a sample."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._hit = grid, np.zeros(grid.shape, bool)

    def add(self, readouts: Readouts) -> None:
        cells = np.rint(readouts.trajectory_per_mm.T * np.array(self._grid.fov_mm, np.float32)[:, None]).astype(np.intp)
        self._hit.flat[np.ravel_multi_index(tuple(cells), self._grid.shape, mode="wrap")] = True

    def share(self) -> float:
        """Of those within nine tenths of the way to the edge."""
        along, *across = (np.fft.fftfreq(size) ** 2 for size in self._grid.shape)
        plane = np.add.outer(*across)
        inside = [(plane <= 0.45**2 - square, cells) for square, cells in zip(along, self._hit, strict=True)]
        return sum(int(cells[mask].sum()) for mask, cells in inside) / sum(int(mask.sum()) for mask, _ in inside)


class CompletenessCheck:
    """Watches for a stream that breaks off, and counts the imaging readouts against the header's encoding limits."""

    def __init__(self, header: Header, journal: Journal) -> None:
        self.partial = False
        """Final once `finish` has been called."""
        self._header, self._journal = header, journal
        self._space = self._readouts = 0
        self._imaging_ends_flagged = False
        """The last imaging readout has flag 25."""
        self._flagged_ends, self._since_flagged_end = 0, _CLOSING_READOUTS
        """The runs of flag 25 on readouts of any kind, and the readouts since the last."""
        self._first_beat: dict[str, set[int]] = {}
        self._last: dict[str, int] = {}
        self._seen: dict[str, set[int]] = {counter: set() for counter in _COUNTERS}

    def until_cut_off(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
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
        """Take one heartbeat's readouts."""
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
        """`known_partial` if the trajectory's source has shown that the scan stopped early."""
        self.partial |= known_partial
        # Converters fill in limits for counters that the sequence never uses, so only those that moved count.
        counts = {counter: len(values) for counter, values in self._seen.items() if len(values) > 1}
        for counter, count in (counts or {LINE: self._readouts}).items():
            promised = self._promised(counter)
            far_short = 0 < count < _ENOUGH * promised and not self._ran_to_its_end(counter)
            if (far_short or self._stopped_within_its_plan(counter)) and not self.partial:
                self.partial = True
                self._journal.warn(
                    Code.PARTIAL_SCAN,
                    f"The scan seems to have stopped early: it has {count} of the {promised} values of "
                    f"{limit_name(counter)} that its header promises. The image is marked partial.",
                )

    def warn_if_undersampled(self, coverage: Coverage) -> None:
        """After `finish`. Gadgetron closes normally when its client is killed, and a header may promise nothing."""
        has_end = self._flagged_ends <= _MOST_ENDS and self._since_flagged_end < _CLOSING_READOUTS
        if self.partial or has_end or (share := coverage.share()) >= _ENOUGH_COVERED:
            return
        self._journal.warn(
            Code.UNDERSAMPLED,
            f"The readouts cover {share:.0%} of k-space, and flag 25 does not mark the last of them. Unless the scan "
            "is undersampled by design, it stopped early. The image is marked undersampled.",
        )

    def _ran_to_its_end(self, counter: str) -> bool:
        """Without a gap. Some writers start a counter far above the minimum that they state."""
        values, (_, maximum) = self._seen[counter], self._limits(counter)
        return self._last[counter] == maximum == max(values) and len(values) == maximum - min(values) + 1

    def _stopped_within_its_plan(self, counter: str) -> bool:
        """For a shortfall so small that a loose limit, or lost beats, could also explain it.

        A first beat that is spread evenly over exactly the stated range shows that the range is real. Each later beat
        takes the next offset into the gaps, so a scan that ends on its highest offset, short of the last, was stopped.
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
        minimum, maximum = self._limits(counter)
        return (maximum - minimum + 1) // self._header.acceleration(self._space, counter)

    def _limits(self, counter: str) -> tuple[int, int]:
        minimum, maximum = (self._header.encoding_limit(self._space, counter, each) for each in ("minimum", "maximum"))
        return minimum, maximum
