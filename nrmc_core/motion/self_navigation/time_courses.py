"""Courses over the beats of a scan: [beat] or [beat, course], at times that need not be even."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import iqr

from nrmc_core.arrays import RealArray

BREATHING_HZ = 0.05, 0.7
"""Slower is a drift or a change of contrast, and faster is the heartbeat, as an infant's breathing is taken to be."""
SHORTEST_STEP_S = 1e-3
CUTOFFS_HZ = 1.5, 1.2, 1.0, 0.8, 0.65, 0.5
HARMONICS = 2.5
"""Times the pace of the breath: a lower cutoff would round off the pause that tells its end."""
LITTLE_FAST = 0.15
"""Of a course's spread. With more of the heartbeat in it, the next fit would follow that instead."""
LEAST_TRUST = 1e-3
"""Of a good beat's. It keeps a long run of beats without evidence near the mean."""


def smoothed(values: RealArray, times_s: RealArray, cutoff_hz: float, weights: RealArray | None = None) -> RealArray:
    """Half of what has this frequency is left. A beat with a weight far under 1 is interpolated from the others."""
    count, steps_s = len(times_s), np.diff(times_s).clip(SHORTEST_STEP_S)
    slopes = sparse.diags([-1 / steps_s, 1 / steps_s], [0, 1], (count - 1, count)).tocsr()
    bends = sparse.diags(2 / (steps_s[1:] + steps_s[:-1])) @ (slopes[1:] - slopes[:-1])
    trust = sparse.diags(np.ones(count) if weights is None else weights)
    return np.reshape(
        spsolve((trust + bends.T @ bends / (2 * np.pi * cutoff_hz) ** 4).tocsc(), trust @ values), values.shape
    )


def in_breathing_band(values: RealArray, times_s: RealArray) -> RealArray:
    slow, fast = (smoothed(values, times_s, cutoff_hz) for cutoff_hz in BREATHING_HZ)
    return fast - slow


def fast_share(course: RealArray, times_s: RealArray) -> float:
    """Of its spread: what is faster than breathing. Quartiles leave out the ends, where no smoothing can tell."""
    return float(iqr(course - smoothed(course, times_s, BREATHING_HZ[1])) / (iqr(course) or np.inf))


def steadied(course: RealArray, evidence: RealArray, times_s: RealArray) -> RealArray:
    """A beat with little `evidence` follows its neighbours, and the heartbeat is damped as far as need be."""
    trust = evidence / (np.quantile(evidence, 0.75) or 1)
    lowest_hz = min(HARMONICS * _pace_hz(course * np.minimum(trust, 1), times_s), CUTOFFS_HZ[0])
    for cutoff_hz in (each for each in CUTOFFS_HZ if each >= lowest_hz):
        steady = smoothed(course * trust / (trust + LEAST_TRUST), times_s, cutoff_hz, trust + LEAST_TRUST)
        if fast_share(steady, times_s) <= LITTLE_FAST:
            break
    return steady


def _pace_hz(course: RealArray, times_s: RealArray) -> float:
    """The strongest frequency that breathing may have."""
    frequencies_hz = np.arange(*BREATHING_HZ, 0.25 / min(float(np.ptp(times_s)), 100))
    waves = np.exp(2j * np.pi * np.outer(frequencies_hz, times_s))
    return float(frequencies_hz[abs(waves @ (course - course.mean())).argmax()])


def at_times(times_s: RealArray, given_s: RealArray, courses: RealArray) -> RealArray:
    """[time, course] from `courses` at the rising times `given_s`."""
    return np.array([np.interp(times_s, given_s, course) for course in courses.T]).reshape(-1, len(times_s)).T


def shown_by(signals: RealArray, course: RealArray) -> float:
    """The share of its variance that a mixture of the `signals` [beat, signal] gives."""
    return float(np.sum((standardised(course) @ principal_courses(signals, signals.shape[1])) ** 2) / len(course))


def standardised(course: RealArray) -> RealArray:
    centred: RealArray = course - course.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-30)


def principal_courses(values: RealArray, count: int) -> RealArray:
    """[beat, course] orthonormal: the largest ways in which the rows of `values` differ."""
    courses, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    kept: RealArray = courses[:, sizes > 1e-6 * sizes.max(initial=0)]
    return kept[:, :count]
