"""A belt, a pilot tone or a trace from a file, with any clock, lag, sign and scale."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from nrmc_core.arrays import Mask, RealArray
from nrmc_core.data.scan import Recording
from nrmc_core.motion.self_navigation.self_gating import SelfGating
from nrmc_core.motion.self_navigation.time_courses import BREATHING_HZ, smoothed
from nrmc_core.motion.surrogates.surrogate import Surrogate
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

STEP_S = 0.025
"""A recording is resampled at this step, which resolves its lag to under 1% of a breath."""
SMOOTHING_HZ = 1.5
"""The cutoff against noise: about twice the fastest breathing, so that its harmonics survive."""
LONGEST_GAP_S = 1.0
"""A longer gap between samples, a quarter of a usual breath, is not interpolated over."""
LONGEST_LAG_S = 1.0
"""A quarter of a usual breath. With the sign unknown, a lag of half a breath would pass for none."""
LONGEST_RECORDING_S = 24 * 3600
"""Later samples have a wrong time, and would cost memory."""
LEAST_OVERLAP = 0.5
"""The share of the beats that a recording must cover to be matched. A short overlap correlates well by chance."""
FULL_OVERLAP = 0.95
"""The share that it must cover to be used where the imaging data cannot fill its gaps."""
LEAST_AGREEMENT = 0.8
"""A recording that correlates less with the fitted depths gets a warning: it leaves over a third of their variance."""


class _Signal(NamedTuple):
    """A recording at even steps, smoothed. `known` is false within its gaps."""

    times_s: RealArray
    values: RealArray
    without_drift: RealArray
    known: Mask
    on_scan_clock: bool

    @staticmethod
    def of(recording: Recording) -> "_Signal":
        given_s, given = recording.times_s.astype(float), recording.values.astype(float)
        cells = np.rint((given_s - given_s[0]) / STEP_S)
        kept = cells <= LONGEST_RECORDING_S / STEP_S
        # Wild samples, as from a loose plug, would outweigh the breathing.
        low, high = np.quantile(given, (0.02, 0.98))
        given = (given - low).clip(low - high, 2 * (high - low))
        counts, sums = (np.bincount(cells[kept].astype(int), each, 3) for each in (None, given[kept]))
        times_s, filled = given_s[0] + STEP_S * np.arange(len(counts)), counts > 0
        values = np.interp(times_s, times_s[filled], sums[filled] / counts[filled])
        after = np.searchsorted(given_s, times_s).clip(1, len(given_s) - 1)
        known = np.diff(given_s)[after - 1] <= max(LONGEST_GAP_S, 2 * float(np.median(np.diff(given_s))))
        values = smoothed(values, times_s, SMOOTHING_HZ)
        drift = smoothed(values, times_s, BREATHING_HZ[0])
        return _Signal(times_s, values, values - drift, known | filled, recording.on_scan_clock)

    def at(self, times_s: RealArray, values: RealArray) -> tuple[RealArray, Mask]:
        """[row] its `values`, with or without the drift, and zero where they are not known; and where they are."""
        known = np.interp(times_s, self.times_s, self.known.astype(float), 0, 0) > 0.5
        return np.interp(times_s, self.times_s, values) * known, known

    def offset_s(self, times_s: RealArray, course: RealArray) -> float | None:
        """The offset of `times_s` [row] at which the recording is most like that time `course`.

        It maximises the squared normalised cross-correlation, times the root of the overlap. Returns None if the two
        cannot overlap.
        """
        cells = np.rint((times_s - times_s.min()) / STEP_S).astype(int)
        ours = [np.bincount(cells, course**power)[::-1] for power in range(3)]
        theirs = [self.known * self.without_drift**power for power in range(3)]
        count, x, y, xx, yy, xy = (
            fftconvolve(theirs[b], ours[a]) for a, b in ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
        )
        offsets_s = self.times_s[0] - times_s.min() + STEP_S * (np.arange(len(count)) - cells.max())
        allowed = (count >= LEAST_OVERLAP * len(times_s)) & (
            (abs(offsets_s) <= LONGEST_LAG_S) | (not self.on_scan_clock)
        )
        if not allowed.any() or not np.ptp(self.without_drift):
            return None
        count, x, y, xx, yy, xy = (each[allowed] for each in (count, x, y, xx, yy, xy))
        least = 1e-6 * yy.max() * xx.max()
        squares = (xy - x * y / count) ** 2 / np.maximum((xx - x * x / count) * (yy - y * y / count), least or 1)
        return float(offsets_s[allowed][np.argmax(squares * np.sqrt(count))])


class Recorded(Surrogate):
    """Its lag or its start is found by cross-correlation with the self-gating signal."""

    def __init__(self, recording: Recording) -> None:
        self.name, self._recording = recording.kind, recording

    @cached_property
    def _signal(self) -> _Signal:
        return _Signal.of(self._recording)

    def signals(self, gating: SelfGating) -> RealArray | None:
        signal = self._signal
        if (offset_s := signal.offset_s(gating.times_s, gating.signal)) is None:
            return None
        return signal.at(gating.times_s + offset_s, signal.without_drift)[0][:, None]

    def unaided_depths(self, gating: SelfGating) -> RealArray | None:
        signal, seen = self._signal, gating.seen
        if not (signal.on_scan_clock and np.ptp(signal.values)):
            return None
        lag_s = signal.offset_s(gating.times_s[seen], gating.signal[seen]) if gating.sees_a_breath else None
        depths, known = signal.at(gating.times_s + (lag_s or 0), signal.without_drift)
        return depths if known.mean() >= FULL_OVERLAP else None

    def report_agreement(self, times_s: RealArray, depths: RealArray, journal: Journal) -> None:
        signal = self._signal
        agreement = 0.0
        if (offset_s := signal.offset_s(times_s, depths)) is not None:
            values, known = signal.at(times_s + offset_s, signal.values)
            agreement = abs(np.corrcoef(values[known], depths[known])[0, 1]) if np.ptp(values[known]) else 0.0
            timing = {"lag_s" if signal.on_scan_clock else "start_s": round(offset_s, 2)}
            journal.infer(f"{self.name}_match", timing | {"correlation": round(agreement, 3)})
        if agreement < LEAST_AGREEMENT:
            journal.warn(
                Code.RECORDING_DISAGREES,
                f"The {self.label} agrees poorly with the breathing in the imaging data "
                f"(correlation {agreement:.2f}). It may have slipped, or be of another scan. It is not relied on.",
            )
