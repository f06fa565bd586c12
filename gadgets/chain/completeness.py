"""Whether a scan stopped early. A scanner that is stopped ends its stream as it would a whole scan."""

import re
from collections.abc import Iterable

from gadgets.mrd.acquisition import Acquisition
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


def is_partial(journal: Journal) -> bool:
    """By the word of the transport, of `Tally`, or of a trajectory file that has rows left over."""
    return any(warning["code"] in ("partial_scan", "trajectory_file_longer") for warning in journal.warnings)


class Tally:
    """Counts a scan's imaging readouts against the header's encoding limits."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._space = self._readouts = 0
        self._seen: dict[str, set[int]] = {counter: set() for counter in _LIMITS}

    def add(self, imaging: Iterable[Acquisition]) -> None:
        for readout in imaging:
            self._space, counters = int(readout.head["encoding_space_ref"]), readout.head["idx"]
            self._readouts += 1
            for counter, values in self._seen.items():
                values.add(int(counters[counter]))

    def finish(self, journal: Journal) -> None:
        # Converters fill in limits for counters that the sequence never uses, so only those that moved count.
        counts = {counter: len(values) for counter, values in self._seen.items() if len(values) > 1}
        for counter, count in (counts or {_STEP_1: self._readouts}).items():
            promised = self._promised(_LIMITS[counter])
            if 0 < count < _ENOUGH * promised and not is_partial(journal):
                journal.warn(
                    "partial_scan",
                    f"The scan seems to have stopped early: it has {count} of the {promised} values of "
                    f"{_LIMITS[counter]} that its header promises. The image is marked partial.",
                )

    def _promised(self, limit: str) -> int:
        def number(path: str) -> int:
            text = self._header.text(f"encoding[{self._space + 1}]/{path}")
            return int(text) if re.fullmatch("[0-9]{1,9}", text) else 0

        span = number(f"encodingLimits/{limit}/maximum") - number(f"encodingLimits/{limit}/minimum") + 1
        return span // max(number(f"parallelImaging/accelerationFactor/{limit}"), 1)
