"""Filters for time series over the beats of a scan, as [beat] or [beat, signal], at times that need not be even."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import iqr

from nrmc_core.arrays import RealArray

BREATHING_HZ = 0.05, 0.7
"""The band of breathing: 3 to 42 breaths a minute. Slower is a drift or a change of contrast. Faster is taken for the
heartbeat, even if it is an infant's breathing."""
SHORTEST_STEP_S = 1e-3
"""Beats with equal times are taken to lie so far apart, which keeps the derivatives finite."""
CUTOFFS_HZ = 1.5, 1.2, 1.0, 0.8, 0.65, 0.5
"""The low-pass cutoffs that are tried in turn: from above a resting pulse to within the band of breathing."""
HARMONICS = 2.5
"""The lowest cutoff, in multiples of the breathing rate. It keeps the second harmonic, which gives the pause at
end-expiration."""
MOST_FAST_SHARE = 0.15
"""The share of the spread that may be left above the band. It is a judgement: with more of the heartbeat, the next fit
would follow that instead."""
LEAST_WEIGHT = 1e-3
"""The least weight of a beat, relative to a good one's. It keeps a long run without evidence near the mean."""


def smoothed(values: RealArray, times_s: RealArray, cutoff_hz: float, weights: RealArray | None = None) -> RealArray:
    """Whittaker's smoother: minimise `sum w (z - values)^2 + sum z''^2 / (2 pi cutoff)^4` over z.

    That halves what has the cutoff frequency. A beat with a weight far under 1 is interpolated from the others.
    """
    count, steps_s = len(times_s), np.diff(times_s).clip(SHORTEST_STEP_S)
    slopes = sparse.diags([-1 / steps_s, 1 / steps_s], [0, 1], (count - 1, count)).tocsr()
    bends = sparse.diags(2 / (steps_s[1:] + steps_s[:-1])) @ (slopes[1:] - slopes[:-1])
    trust = sparse.diags(np.ones(count) if weights is None else weights)
    return np.reshape(
        spsolve((trust + bends.T @ bends / (2 * np.pi * cutoff_hz) ** 4).tocsc(), trust @ values), values.shape
    )


def in_breathing_band(values: RealArray, times_s: RealArray) -> RealArray:
    """Band-pass the `values` to `BREATHING_HZ`."""
    slow, fast = (smoothed(values, times_s, cutoff_hz) for cutoff_hz in BREATHING_HZ)
    return fast - slow


def fast_share(series: RealArray, times_s: RealArray) -> float:
    """Return the share of the spread that is faster than breathing. Quartiles leave out the poorly smoothed ends."""
    return float(iqr(series - smoothed(series, times_s, BREATHING_HZ[1])) / (iqr(series) or np.inf))


def steadied(series: RealArray, evidence: RealArray, times_s: RealArray) -> RealArray:
    """Low-pass a `series` just enough to damp the heartbeat. A beat with little `evidence` follows its neighbours."""
    trust = evidence / (np.quantile(evidence, 0.75) or 1)
    lowest_hz = min(HARMONICS * _breathing_rate_hz(series * np.minimum(trust, 1), times_s), CUTOFFS_HZ[0])
    for cutoff_hz in (each for each in CUTOFFS_HZ if each >= lowest_hz):
        steady = smoothed(series * trust / (trust + LEAST_WEIGHT), times_s, cutoff_hz, trust + LEAST_WEIGHT)
        if fast_share(steady, times_s) <= MOST_FAST_SHARE:
            break
    return steady


def _breathing_rate_hz(series: RealArray, times_s: RealArray) -> float:
    """Return the peak of the periodogram within the band of breathing."""
    frequencies_hz = np.arange(*BREATHING_HZ, 0.25 / min(float(np.ptp(times_s)), 100))
    waves = np.exp(2j * np.pi * np.outer(frequencies_hz, times_s))
    return float(frequencies_hz[abs(waves @ (series - series.mean())).argmax()])


def at_times(times_s: RealArray, given_s: RealArray, signals: RealArray) -> RealArray:
    """Interpolate `signals` [given, signal] linearly from the rising times `given_s` to `times_s`."""
    return np.array([np.interp(times_s, given_s, series) for series in signals.T]).reshape(-1, len(times_s)).T


def shown_by(signals: RealArray, series: RealArray) -> float:
    """Return R squared, the share of the variance of `series` that regression on `signals` [beat, signal] explains."""
    return float(np.sum((standardised(series) @ principal_courses(signals, signals.shape[1])) ** 2) / len(series))


def standardised(series: RealArray) -> RealArray:
    centred: RealArray = series - series.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-30)


def principal_courses(values: RealArray, count: int) -> RealArray:
    """Return the first `count` principal components [beat, component] of `values`, with unit norm."""
    components, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    kept: RealArray = components[:, sizes > 1e-6 * sizes.max(initial=0)]
    return kept[:, :count]
