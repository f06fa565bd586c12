"""Frames: the short runs of readouts that stand in for the heartbeats of a continuous scan."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Heartbeat, Readouts, Scan
from nrmc_core.options import AUTO
from nrmc_core.runtime.journal import Journal, SilentJournal
from nrmc_core.settings import RhythmOptions, Settings

ASSUMED_REPETITION_S = 0.004
"""The repetition time that is taken for readouts without times: a usual one for steady-state imaging."""
_REPETITION_S = 0.001, 0.05
"""The range of plausible repetition times. A header with any other gives that of a shot, or none."""
PAUSE_S = 0.1
"""A longer wait between readouts is a pause. It is twice the longest plausible repetition time."""
_LONGEST_INTERVAL_S = 1.2
"""The longest interval between passes of the centre of k-space. A longer frame would span over a quarter of a breath.
"""
_OPENING_S, _MOST_OPENING_READOUTS = 3 * _LONGEST_INTERVAL_S, 16384
_OFF_CENTRE = 0.5
"""A readout with a peak under this share of the brightest nearby has missed the centre."""
_LARGEST_PERIODIC_DIFFERENCE = 0.5
"""Peaks are periodic at a lag if they then differ by under this share of what they do at shorter lags."""
_TIE_MARGIN = 0.1
"""Multiples of the period do as well as the period, so the shortest lag within this margin of the best is taken. This
and the two shares above are judgements."""


class _Length(NamedTuple):
    """Where a frame ends."""

    readouts: int
    pause_s: float
    """A longer wait ends a frame."""


def in_frames(scan: Scan, options: Settings, journal: Journal | None = None) -> Scan:
    """Cut a single beat without an iNAV into frames, which share its arrays.

    Any other scan is returned as it is, and so is every scan if `options.motion` is none.
    """
    if options.motion == "none" or len(scan.beats) != 1 or scan.beats[0].inav or not scan.beats[0].imaging:
        return scan
    frames = cut_frames(scan.beats, options, journal or SilentJournal(), copy=False)
    return replace(scan, beats=tuple(frames), continuous=True)


def cut_frames(
    stretches: Iterable[Heartbeat], options: RhythmOptions, journal: Journal, copy: bool = True,
    stated_repetition_s: float | None = None,
) -> Iterator[Heartbeat]:  # fmt: skip
    """Yield each frame as its readouts come, once the first few seconds have shown how long a frame is.

    The `stretches` follow each other, and have any length. The frame before a pause, and the last, may be short.
    With `copy`, no frame keeps a stretch in memory. The stated repetition time serves for readouts without times.
    """
    is_plausible = stated_repetition_s and _REPETITION_S[0] <= stated_repetition_s <= _REPETITION_S[1]
    timed = _timed(stretches, stated_repetition_s if stated_repetition_s and is_plausible else ASSUMED_REPETITION_S)
    opening = _opening(timed)
    if not opening:
        return
    length = _frame_length(opening, options, journal)
    timed = chain(iter(opening), timed)
    del opening
    shared: RealArray | None = None
    for parts, times_s in _parts_of_frames(timed, length):
        frame = Readouts.join(parts) if copy or len(parts) > 1 else parts[0]
        if shared is None or frame.sample_times_s is None or not np.array_equal(shared, frame.sample_times_s):
            shared = frame.sample_times_s
        starts_s = None if parts[0].start_times_s is None else (times_s - times_s[0]).astype(np.float32)
        yield Heartbeat(float(times_s[0]), replace(frame, sample_times_s=shared, start_times_s=starts_s))


def _timed(stretches: Iterable[Heartbeat], repetition_s: float) -> Iterator[tuple[Readouts, RealArray]]:
    """Yield each stretch's readouts with their times [readout]. Times that stand still count as missing."""
    next_s, is_first = -np.inf, True
    for stretch in stretches:
        if (readouts := stretch.imaging) is None:
            continue
        starts_s = readouts.start_times_s
        if starts_s is None or (is_first and len(starts_s) > 1 and not np.ptp(starts_s)):
            readouts = replace(readouts, start_times_s=None)
            times_s = max(stretch.time_s, next_s) + repetition_s * np.arange(len(readouts.lengths))
        else:
            times_s = stretch.time_s + starts_s.astype(float)
        next_s, is_first = times_s[-1] + repetition_s, False
        yield readouts, times_s


def _opening(timed: Iterator[tuple[Readouts, RealArray]]) -> list[tuple[Readouts, RealArray]]:
    """Take the stretches of the first three of the longest intervals, which suffice to show a period."""
    opening, count, duration_s = [], 0, 0.0
    for readouts, times_s in timed:
        opening.append((readouts, times_s))
        count, duration_s = count + len(times_s), duration_s + float(np.ptp(times_s))
        if duration_s >= _OPENING_S or count >= _MOST_OPENING_READOUTS:
            break
    return opening


def _frame_length(opening: list[tuple[Readouts, RealArray]], options: RhythmOptions, journal: Journal) -> _Length:
    """Decide a frame's length as a count of readouts, since a time stamp may be coarser than the repetition time."""
    gaps_s = np.diff(np.concatenate([times_s for _, times_s in opening]))
    pause_s = max(PAUSE_S, 5 * float(np.median(gaps_s))) if len(gaps_s) else PAUSE_S
    gaps_s = gaps_s[(gaps_s >= 0) & (gaps_s <= pause_s)]
    repetition_s = float(gaps_s.mean()) if gaps_s.any() else ASSUMED_REPETITION_S
    interval = 1
    if options.frame_readouts == AUTO:
        longest = min(round(_LONGEST_INTERVAL_S / repetition_s), _MOST_OPENING_READOUTS // 3)
        peaks = np.concatenate([_peaks(readouts, 4 * longest + 1) for readouts, _ in opening])
        interval = _centre_interval(peaks, longest)
        readouts = interval * max(round(options.frame_ms / 1000 / repetition_s / interval), 1)
    else:
        readouts = options.frame_readouts
    record = {
        "readouts": readouts,
        "ms": round(1000 * readouts * repetition_s, 1),
        "repetition_ms": round(1000 * repetition_s, 3),
        "times": "assumed" if opening[0][0].start_times_s is None else "given",
    }
    journal.infer("frames", record | ({"centre_every": interval} if interval > 1 else {}))
    return _Length(readouts, pause_s)


def _peaks(readouts: Readouts, most: int) -> RealArray:
    """Return the peak amplitude [readout], summed over the coils, of the first `most` readouts that have samples."""
    lengths = readouts.lengths[readouts.lengths > 0][:most]
    amplitudes = abs(readouts.data[:, : lengths.sum()]).sum(axis=0, dtype=float)
    return np.maximum.reduceat(amplitudes, np.cumsum(lengths) - lengths)


def _centre_interval(peaks: RealArray, longest: int) -> int:
    """Return the readouts from one pass of the centre of k-space to the next; 1 if all pass it, or not periodically.

    The period is the first dip of the peaks' cumulative mean normalised difference, as in the YIN pitch estimator.
    """
    lags = np.arange(1, min(longest, len(peaks) // 2) + 1)
    if len(lags) < 2:
        return 1
    # Against those nearby, since the signal falls on its way to a steady state.
    shares = peaks / np.maximum(maximum_filter1d(peaks, len(lags) + 1), np.finfo(float).tiny)
    if np.quantile(shares, 0.25) > _OFF_CENTRE:
        return 1
    differences = np.array([abs(shares[lag:] - shares[:-lag]).mean() for lag in lags])
    # Against all shorter lags, since neighbouring partitions are alike too.
    relative = differences * lags / np.maximum(differences.cumsum(), np.finfo(float).tiny)
    if not differences[0] or relative.min() > _LARGEST_PERIODIC_DIFFERENCE:
        return 1
    dips = relative <= np.append(relative[1:], np.inf)
    return int(lags[np.argmax(dips & (relative <= relative.min() + _TIE_MARGIN))])


def _parts_of_frames(
    timed: Iterable[tuple[Readouts, RealArray]], length: _Length
) -> Iterator[tuple[list[Readouts], RealArray]]:
    """Yield for each frame its parts of the stretches, and its times [readout]."""
    parts: list[Readouts] = []
    so_far_s: RealArray = np.empty(0)
    for readouts, times_s in timed:
        edges = np.append(0, np.cumsum(readouts.lengths))
        pauses = np.flatnonzero(np.diff(times_s) > length.pause_s) + 1
        for start, end in pairwise([0, *pauses.tolist(), len(times_s)]):
            if parts and times_s[start] - so_far_s[-1] > length.pause_s:
                yield parts, so_far_s
                parts, so_far_s = [], np.empty(0)
            while start < end:
                stop = min(start + length.readouts - len(so_far_s), end)
                parts.append(_part(readouts, slice(start, stop), slice(edges[start], edges[stop])))
                so_far_s, start = np.append(so_far_s, times_s[start:stop]), stop
                if len(so_far_s) == length.readouts:
                    yield parts, so_far_s
                    parts, so_far_s = [], np.empty(0)
    if parts:
        yield parts, so_far_s


def _part(whole: Readouts, readouts: slice, samples: slice) -> Readouts:
    return replace(
        whole,
        data=whole.data[:, samples],
        trajectory_per_mm=whole.trajectory_per_mm[samples],
        lengths=whole.lengths[readouts],
        sample_times_s=None if whole.sample_times_s is None else whole.sample_times_s[samples],
        start_times_s=None if whole.start_times_s is None else whole.start_times_s[readouts],
        labels=None if whole.labels is None else whole.labels[readouts],
    )
