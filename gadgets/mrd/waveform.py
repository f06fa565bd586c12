"""Packets of physiological waveforms, such as a respiratory belt's: holding those that arrive, and making them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ismrmrd.hdf5 import waveform_header_dtype

from gadgets.mrd.limits import LIMITS
from nrmc_core.arrays import IntArray
from nrmc_core.data.scan import Recording
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

WAVEFORM_HEAD_DTYPE: np.dtype[np.void] = waveform_header_dtype
"""The layout of a waveform's header, with the padding that it has on the network."""
USUAL_IDS = {"belt": 2, "pilot_tone": 1025}
"""The waveform ID of each kind: MRD's own for respiration, and the one that pylottone writes for a pilot tone."""
_OVERHEAD_BYTES = 512
"""An allowance for the Python objects of one packet, so that a flood of tiny packets also meets the limit."""
_PACKET_SAMPLES = 50
"""The samples in each packet that is written. The format leaves it free, and the reader takes any size."""
_FULL_SCALE = {"belt": 2**12 - 1, "pilot_tone": 2**32 - 1}
"""The greatest sample of each kind: 12 bits as Siemens' converter has them, and 32 as pylottone does."""
_LONGEST_GAP_SAMPLES = 3
"""A gap of more sample times than this ends a packet. It is a judgement: shorter ones are jitter, and are bridged."""


@dataclass(frozen=True, slots=True)
class Waveform:
    """One packet of a waveform, as both HDF5 files and the network deliver it."""

    head: Any
    """One record of `WAVEFORM_HEAD_DTYPE`."""
    data: IntArray
    """[channel, sample] uint32."""

    @staticmethod
    def from_flat(head: Any, data: IntArray) -> "Waveform":
        """Make a packet from its flat samples. Raises ValueError if they do not match `head`."""
        return Waveform(head, data.reshape(int(head["channels"]), int(head["number_of_samples"])))


class WaveformBudget:
    """Counts the bytes of the waveforms that are held in memory, against `LIMITS.waveform_bytes`."""

    def __init__(self, journal: Journal) -> None:
        self._bytes, self._journal = 0, journal

    def admits(self, waveform: Waveform) -> bool:
        """Count this packet, and return whether it may be kept. Past the limit it warns and returns False."""
        self._bytes += waveform.data.nbytes + _OVERHEAD_BYTES
        if self._bytes > LIMITS.waveform_bytes:
            self._journal.warn(
                Code.WAVEFORMS_LEFT_OUT,
                f"The scan's waveforms pass the limit of {LIMITS.waveform_bytes} bytes, and further ones are left out.",
            )
        return self._bytes <= LIMITS.waveform_bytes


class WaveformQueue:
    """The packets that have arrived on a stream and have not yet been read. Iterating over it removes them."""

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


def as_waveforms(recording: Recording, zero_stamp: float) -> Iterator[Waveform]:
    """Yield a belt's or a pilot tone's recording as packets, resampled evenly and scaled to whole numbers.

    `zero_stamp` is the time stamp of the recording's time 0. A recording from a `breathing_file` yields nothing.
    """
    if recording.kind not in USUAL_IDS:
        return
    times_s, values = np.asarray(recording.times_s, float), np.asarray(recording.values, float)
    step_s = float(np.median(np.diff(times_s)))
    levels = (values - values.min()) / (np.ptp(values) or 1) * _FULL_SCALE[recording.kind]
    for unbroken_s in np.split(times_s, np.flatnonzero(np.diff(times_s) > _LONGEST_GAP_SAMPLES * step_s) + 1):
        even_s = np.arange(unbroken_s[0], unbroken_s[-1] + step_s / 2, step_s)
        for packet_s in np.split(even_s, range(_PACKET_SAMPLES, len(even_s), _PACKET_SAMPLES)):
            head = np.zeros(1, WAVEFORM_HEAD_DTYPE)[0]
            head["version"], head["waveform_id"] = 1, USUAL_IDS[recording.kind]
            head["channels"], head["number_of_samples"], head["sample_time_us"] = 1, len(packet_s), step_s * 1e6
            head["time_stamp"] = round(zero_stamp + packet_s[0] * 1000 / Settings.tick_ms) % 2**32
            yield Waveform(head, np.rint(np.interp(packet_s, times_s, levels)).astype(np.uint32)[None])
