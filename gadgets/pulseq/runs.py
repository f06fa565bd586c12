"""Say which readouts a scanner plays in each run of a sequence that it repeats."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.mrd.acquisition import Acquisition, CutOff
from gadgets.pulseq.sequence import Sequence
from nrmc_core.arrays import IntArray

_EVERY_RUN, _FIRST_RUN, _LAST_RUN = range(3)
"""The values of the label ONCE."""


class Runs:
    """Only the scan's end shows which run is the last. So a sequence with readouts for that run is read ahead."""

    def __init__(self, sequence: Sequence, is_repeated: bool) -> None:
        self._once, self._samples = sequence.label("ONCE"), sequence.samples
        self._looks_ahead = is_repeated and _LAST_RUN in self._once
        self._samples_to_come = 0
        """Those of the present readout and of all that have been read ahead."""

    def read_ahead(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass the readouts on, up to two runs late."""
        waiting: deque[Acquisition] = deque()
        enough = 2 * self._samples.sum() * self._looks_ahead

        def release(leaving: int) -> Iterator[Acquisition]:
            while waiting and self._samples_to_come >= leaving:
                yield waiting[0]
                self._samples_to_come -= waiting.popleft().data.shape[1]

        try:
            for readout in acquisitions:
                waiting.append(readout)
                self._samples_to_come += readout.data.shape[1]
                yield from release(enough)
        except CutOff:
            yield from release(0)
            raise
        yield from release(0)

    def starting_now(self, is_first: bool) -> IntArray:
        """The indices of the readouts of the run that the present readout opens."""
        always = self._once == _EVERY_RUN
        as_last = always | (self._once == _LAST_RUN) | is_first
        surplus = self._samples_to_come - self._samples[as_last].sum()
        has_more = self._looks_ahead and surplus > self._samples[always].sum() / 2
        return np.flatnonzero(as_last & ~(has_more & (self._once == _LAST_RUN)))
