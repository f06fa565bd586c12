"""Compare a scan's timing with its sequence's, to notice another sequence whose readouts have the same lengths."""

from collections.abc import Iterator

import numpy as np

from gadgets.mrd.acquisition import Acquisition
from gadgets.pulseq.sequence import Sequence

_LONGEST_TR_S = 0.1
"""Only shorter intervals count toward the TR, since a longer one may hold a delay that is set on the console."""
_LEAST_TICKS = 20
"""The ticks that must have been summed before the TR is judged. An error of one tick is then 5%."""
_TR_TOLERANCE = 0.2
"""The relative difference of TR that is allowed. It is a judgement that leaves room for an interpreter's pauses."""
_DWELL_TOLERANCE = 0.02
"""The relative difference of dwell time that is allowed. It is a judgement that leaves room for rounding."""


class TimingCheck:
    """Compares the scan's dwell time and TR with the sequence's."""

    def __init__(self, sequence: Sequence, tick_ms: float, vendor: str) -> None:
        self._sequence, self._tick_s = sequence, tick_ms / 1e3
        # Siemens' converter states the dwell time of the console's protocol, which Pulseq's interpreter ignores.
        self._knows_dwell = vendor != "Siemens"
        self._last: tuple[int, int] | None = None
        self._ticks, self._planned_s, self._dwell_us = 0, 0.0, 0.0

    def add(self, readout: Acquisition, index: int) -> None:
        """Take an imaging readout as the scanner gave it, with its `index` in the sequence."""
        sequence, stamp = self._sequence, int(readout.head["acquisition_time_stamp"])
        before, stamp_before = self._last or (index, stamp)
        planned_s = sequence.start_s[index] - sequence.start_s[before]
        in_one_beat = sequence.triggers[index] == sequence.triggers[before]
        if in_one_beat and 0 < planned_s < _LONGEST_TR_S and stamp >= stamp_before:
            self._ticks, self._planned_s = self._ticks + stamp - stamp_before, self._planned_s + planned_s
        self._last, self._dwell_us = (index, stamp), float(readout.head["sample_time_us"]) * self._knows_dwell

    def doubts(self) -> Iterator[str]:
        """Yield a clause for each way in which the scan's timing differs from the sequence's."""
        # A converter states one dwell time, which may be that of any of the readouts.
        if self._dwell_us > 0 and abs(self._sequence.dwell_s * 1e6 / self._dwell_us - 1).min() > _DWELL_TOLERANCE:
            planned_us = np.median(self._sequence.dwell_s) * 1e6
            yield f"the scan states a dwell time of {self._dwell_us:.4g} us, and the sequence {planned_us:.4g}"
        pace = self._ticks * self._tick_s / self._planned_s if self._ticks >= _LEAST_TICKS else 1
        if abs(pace - 1) > _TR_TOLERANCE:
            yield f"by the time stamps and tick_ms, the scan's TR is {pace:.3g} times the sequence's"
