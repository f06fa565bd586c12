"""Join the packets of one physiological waveform, such as a respiratory belt's, into a signal on the scan's clock."""

from typing import NamedTuple

import numpy as np

from gadgets.ingest.clock import ScanClock, ticks_between
from gadgets.mrd.waveform import Waveform
from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.data.scan import Recording

_PLAUSIBLE_SAMPLE_TIME_S = 1e-6, 10.0
"""A packet's sample time outside this range, 1 MHz to 0.1 Hz, is taken to be unset."""
_SIEMENS_LEVELS = 2**12
"""The samples of Siemens' physiological monitoring unit have 12 bits."""
_SIEMENS_MARKERS = 5000, 5002, 5003, 6000, 6002, 6003
"""The codes that this unit logs among the samples to mark events. All lie above its 12-bit range."""
_LONGEST_GAP_S = 600.0
"""Samples beyond a longer gap have a wrong stamp or belong to another scan. Ten minutes is a judgement."""
_MOST_SAMPLES = 2**21
"""A longer signal is thinned to this, which leaves over 500 Hz for an hour and bounds the memory."""


class _Packet(NamedTuple):
    ticks: float
    """Its time stamp, counted from that of the first packet to arrive."""
    sample_time_s: float
    values: IntArray


class Packets:
    """Collects one channel of one waveform. The packets may come out of order, overlap or be missing."""

    def __init__(self, kind: str, channel: int, tick_ms: float) -> None:
        self._kind, self._channel, self._tick_ms = kind, channel, tick_ms
        self._packets: list[_Packet] = []
        self._first_stamp = self._last_stamp = 0

    def add(self, waveform: Waveform) -> None:
        stamp, ticks = int(waveform.head["time_stamp"]), 0.0
        if self._packets:
            ticks = self._packets[-1].ticks + ticks_between(self._last_stamp, stamp, self._tick_ms)
        else:
            self._first_stamp = stamp
        values = waveform.data[min(self._channel, len(waveform.data) - 1)].copy()
        self._packets.append(_Packet(ticks, float(waveform.head["sample_time_us"]) / 1e6, values))
        self._last_stamp = stamp

    def recording(self, clock: ScanClock) -> Recording | None:
        """Return the signal so far.

        Returns None if fewer than two samples have times, or if the scan is still running and does not yet overlap the
        signal.
        """
        packets = list(self._packets)
        # Packets with one stamp follow each other, unless each is the whole signal over again, as pylottone's are.
        is_stamped = any(packet.ticks for packet in packets) or len(packets) == 1
        is_stamped |= self._kind == "pilot_tone" and self._first_stamp > 0
        if is_stamped:
            packets = sorted({packet.ticks: packet for packet in packets}.values(), key=lambda packet: packet.ticks)
        stride = sum(len(packet.values) for packet in packets) // _MOST_SAMPLES + 1
        times_s = _times_s(packets, self._tick_ms if is_stamped else None, stride)
        values = np.concatenate([packet.values[::stride] for packet in packets])
        kept = _in_order(times_s) & ~_is_siemens_marker(values)
        kept[kept] = _in_longest_part(times_s[kept])
        if kept.sum() < 2:
            return None
        return self._placed_in_scan(times_s[kept], _with_sign_restored(values[kept]), is_stamped, clock)

    def _placed_in_scan(
        self, times_s: RealArray, values: RealArray, is_stamped: bool, clock: ScanClock
    ) -> Recording | None:
        """Shift `times_s`, which count from the first packet, onto the scan's clock if the two then overlap.

        A waveform that does not overlap the scan starts at time 0 and is marked as having a clock of its own. While
        the scan runs it may still come to overlap, and None is returned.
        """
        if is_stamped and clock.is_used and clock.elapsed_s > 0:
            nearest = ticks_between(clock.first_stamp, self._first_stamp, self._tick_ms)
            for ticks in (self._first_stamp - clock.first_stamp, nearest):
                in_scan_s = times_s + ticks * self._tick_ms / 1000
                if in_scan_s[0] <= clock.elapsed_s and in_scan_s[-1] >= 0:
                    return Recording(self._kind, in_scan_s, values)
            if not clock.has_ended:
                return None
        return Recording(self._kind, times_s - times_s[0], values, on_scan_clock=False)


def _times_s(packets: list[_Packet], tick_ms: float | None, stride: int) -> RealArray:
    """Return the time [sample] of every `stride`th sample of each packet, or NaN if nothing gives a sample time.

    If `tick_ms` is None, the stamps are ignored and the packets are laid end to end.
    """
    ticks, steps_s, counts = np.array([(each.ticks, each.sample_time_s, len(each.values)) for each in packets]).T
    counts, starts_s = counts.astype(int), ticks * (tick_ms or 0) / 1000
    is_stated = (steps_s >= _PLAUSIBLE_SAMPLE_TIME_S[0]) & (steps_s <= _PLAUSIBLE_SAMPLE_TIME_S[1])
    known_s = steps_s[is_stated] if is_stated.any() or not tick_ms else np.diff(starts_s) / counts[:-1]
    steps_s = np.where(is_stated, steps_s, np.median(known_s) if len(known_s) else np.nan)
    if not tick_ms:
        starts_s = np.cumsum(steps_s * counts) - steps_s * counts
    counts = -(-counts // stride)
    places = stride * (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))
    return np.repeat(starts_s, counts) + places * np.repeat(steps_s, counts)


def _in_order(times_s: RealArray) -> Mask:
    """Mark [sample] those that come later than all before them, which drops the overlap between packets."""
    latest_s = np.maximum.accumulate(np.append(-np.inf, times_s[:-1]))
    return times_s > latest_s + _PLAUSIBLE_SAMPLE_TIME_S[0] / 2


def _in_longest_part(times_s: RealArray) -> Mask:
    """Split the samples at gaps of over `_LONGEST_GAP_S`, and mark [sample] those of the part that has most."""
    parts = np.cumsum(np.diff(times_s, prepend=times_s[:1]) > _LONGEST_GAP_S)
    return np.asarray(parts == np.bincount(parts, minlength=1).argmax())


def _is_siemens_marker(values: IntArray) -> Mask:
    """Mark [sample] the event codes of a Siemens log. None is marked unless all other samples fit 12 bits."""
    is_marker = np.isin(values, _SIEMENS_MARKERS)
    return is_marker & bool((values[~is_marker] < _SIEMENS_LEVELS).all())


def _with_sign_restored(values: IntArray) -> RealArray:
    """Return the uint32 `values` as floats, read as signed or unsigned, whichever is smoother.

    MRD has no signed samples, so a writer's negative values wrap round to just under 2**32.
    """
    readings = values.astype(float), values.view(np.int32).astype(float)
    return min(readings, key=lambda reading: abs(np.diff(reading)).sum())
