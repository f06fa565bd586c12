"""One packet of a physiological waveform, as HDF5 files and the wire both deliver it."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ismrmrd.hdf5 import waveform_header_dtype

from gadgets.mrd.limits import LIMITS
from nrmc_core.arrays import IntArray
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

WAVEFORM_HEAD_DTYPE: np.dtype[np.void] = waveform_header_dtype
"""With its padding, as it travels."""
USUAL_IDS = {"belt": 2, "pilot_tone": 1025}
"""MRD's respiratory waveform, and the one that pylottone writes."""
_OVERHEAD_BYTES = 512
"""What Python takes for a packet besides its samples."""


@dataclass(frozen=True, slots=True)
class Waveform:
    head: Any
    """One record of `WAVEFORM_HEAD_DTYPE`."""
    data: IntArray
    """[channel, sample] uint32."""

    @staticmethod
    def from_flat(head: Any, data: IntArray) -> "Waveform":
        """Raises ValueError if the `data` do not match `head`."""
        return Waveform(head, data.reshape(int(head["channels"]), int(head["number_of_samples"])))


class WaveformBudget:
    """Counts the waveforms that someone holds against their limit."""

    def __init__(self, journal: Journal) -> None:
        self._bytes, self._journal = 0, journal

    def admits(self, waveform: Waveform) -> bool:
        self._bytes += waveform.data.nbytes + _OVERHEAD_BYTES
        if self._bytes > LIMITS.waveform_bytes:
            self._journal.warn(
                Code.WAVEFORMS_LEFT_OUT,
                f"The scan's waveforms pass the limit of {LIMITS.waveform_bytes} bytes, and further ones are left out.",
            )
        return self._bytes <= LIMITS.waveform_bytes


class WaveformQueue:
    """Those that have come on a stream. Iterating over it takes them out."""

    def __init__(self, journal: Journal) -> None:
        self._waiting: deque[Waveform] = deque()
        self._journal, self._budget = journal, WaveformBudget(journal)

    def put(self, waveform: Waveform) -> None:
        if not self._waiting:
            self._budget = WaveformBudget(self._journal)
        if self._budget.admits(waveform):
            self._waiting.append(waveform)

    def __iter__(self) -> Iterator[Waveform]:
        while self._waiting:
            yield self._waiting.popleft()
