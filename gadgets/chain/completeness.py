"""Whether a scan stopped early. A scanner that is stopped ends its stream as it would a whole scan."""

import re
from collections.abc import Iterable, Iterator, Sequence

from gadgets.mrd.acquisition import LAST_IN_MEASUREMENT, Acquisition, CutOff
from gadgets.mrd.header import Header
from nrmc_core.journal import Journal

_ENOUGH = 0.8
"""A scan that merely lost some beats has more than this fraction of what its header promised."""

_STEP_1 = "kspace_encode_step_1"
_LIMITS = {
    _STEP_1: "kspace_encoding_step_1",
    "kspace_encode_step_2": "kspace_encoding_step_2",
    "segment": "segment",
}
"""The header's name for each counter that may run through a scan."""


class CompletenessCheck:
    """Watches for a stream that breaks off, and counts the imaging readouts against the header's encoding limits."""

    def __init__(self, header: Header, journal: Journal) -> None:
        self.partial = False
        """Final once `finish` has been called."""
        self._header, self._journal = header, journal
        self._space = self._readouts = 0
        self._flagged_last = False
        self._first_beat: dict[str, set[int]] = {}
        self._last: dict[str, int] = {}
        self._seen: dict[str, set[int]] = {counter: set() for counter in _LIMITS}

    def until_cut_off(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        try:
            yield from acquisitions
        except CutOff as cause:
            self.partial = True
            self._journal.warn("partial_scan", str(cause))

    def add(self, imaging: Sequence[Acquisition]) -> None:
        """Take one heartbeat's readouts."""
        for readout in imaging:
            self._flagged_last = bool(int(readout.head["flags"]) & LAST_IN_MEASUREMENT)
            self._space, counters = int(readout.head["encoding_space_ref"]), readout.head["idx"]
            self._readouts += 1
            for counter, values in self._seen.items():
                self._last[counter] = int(counters[counter])
                values.add(self._last[counter])
        if imaging and not self._first_beat:
            self._first_beat = {counter: set(values) for counter, values in self._seen.items()}

    def finish(self, known_partial: bool) -> None:
        """`known_partial` is the word of the trajectory's source."""
        self.partial |= known_partial
        # Converters fill in limits for counters that the sequence never uses, so only those that moved count.
        counts = {counter: len(values) for counter, values in self._seen.items() if len(values) > 1}
        for counter, count in (counts or {_STEP_1: self._readouts}).items():
            promised = self._promised(_LIMITS[counter])
            far_short = 0 < count < _ENOUGH * promised and not self._ran_to_its_end(counter)
            if (far_short or self._stopped_within_its_plan(counter)) and not self.partial:
                self.partial = True
                self._journal.warn(
                    "partial_scan",
                    f"The scan seems to have stopped early: it has {count} of the {promised} values of "
                    f"{_LIMITS[counter]} that its header promises. The image is marked partial.",
                )

    def _ran_to_its_end(self, counter: str) -> bool:
        """Without a gap. Some writers start a counter far above the minimum that they state."""
        values, maximum = self._seen[counter], self._number(f"encodingLimits/{_LIMITS[counter]}/maximum")
        return self._last[counter] == maximum == max(values) and len(values) == maximum - min(values) + 1

    def _stopped_within_its_plan(self, counter: str) -> bool:
        """For a shortfall so small that a loose limit, or lost beats, could also explain it.

        A first beat that is spread evenly over exactly the stated range shows that the range is real. Each later beat
        takes the next offset into the gaps, so a scan that ends on its highest offset, short of the last, was stopped.
        """
        first, values = self._first_beat.get(counter, set()), self._seen[counter]
        minimum, maximum = (self._number(f"encodingLimits/{_LIMITS[counter]}/{end}") for end in ("minimum", "maximum"))
        if self._flagged_last or len(first) < 2 or max(values) >= maximum:
            return False
        beats, remainder = divmod(maximum - minimum + 1, len(first))
        if remainder or beats < 2 or first != set(range(minimum, maximum + 1, beats)):
            return False
        highest = max((value - minimum) % beats for value in values)
        in_turn = (self._last[counter] - minimum) % beats == highest
        return in_turn and len(values) < self._promised(_LIMITS[counter])

    def _promised(self, limit: str) -> int:
        span = self._number(f"encodingLimits/{limit}/maximum") - self._number(f"encodingLimits/{limit}/minimum") + 1
        return span // max(self._number(f"parallelImaging/accelerationFactor/{limit}"), 1)

    def _number(self, path: str) -> int:
        text = self._header.text(f"encoding[{self._space + 1}]/{path}")
        return int(text) if re.fullmatch("[0-9]{1,9}", text) else 0
