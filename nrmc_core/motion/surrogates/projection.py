"""A readout that comes again and again, such as the head-to-foot spoke that opens each shot. No flag need mark it."""

from collections.abc import Iterator, Sequence

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Heartbeat
from nrmc_core.motion.self_navigation.self_gating import SelfGating
from nrmc_core.motion.self_navigation.time_courses import at_times, principal_courses
from nrmc_core.motion.surrogates.surrogate import Surrogate

OPENING_BEATS = 16
"""The readout that so many beats repeat most often is the one that is followed. That is 3 s of a continuous scan."""
FEWEST_REPEATS = 3
"""Two readouts may share their path by chance, as where a trajectory starts again."""
LONGEST_GAP_S = 1.8
"""The longest mean interval between repeats. It samples a breath of 4 s just over twice."""
SIGNALS = 4
"""The principal components that are kept. The heartbeat or a drift may take the first, so breathing needs a few."""
POSITIONS = 32
"""The points to which each coil's profile is reduced: about a centimetre each, over a chest."""


class Projection(Surrogate):
    """The principal components of the profiles that one repeated readout gives in all coils."""

    name = "projection"

    def __init__(self, repeats: Sequence[tuple[float, RealArray]]) -> None:
        """`repeats` has the time and the profile of each."""
        self._repeats = repeats

    def signals(self, gating: SelfGating) -> RealArray | None:
        if len(self._repeats) < max(FEWEST_REPEATS, float(np.ptp(gating.times_s)) / LONGEST_GAP_S):
            return None
        times_s, profiles = map(np.array, zip(*self._repeats, strict=True))
        return at_times(gating.times_s, times_s, principal_courses(profiles, SIGNALS))


class RepeatedReadouts:
    """Watches a scan's beats for a readout that recurs, and keeps its profiles."""

    def __init__(self) -> None:
        self._profiles: dict[bytes, list[tuple[float, RealArray]]] = {}
        """By the path of a readout: when it came, and what it showed."""
        self._opening_left = OPENING_BEATS

    def add(self, beat: Heartbeat) -> None:
        for path, time_s, data in _readouts(beat) if self._opening_left or self._profiles else ():
            if self._opening_left or path in self._profiles:
                self._profiles.setdefault(path, []).append((time_s, _profile(data)))
        if beat.imaging and self._opening_left:
            self._opening_left -= 1
            if not self._opening_left:
                commonest = sorted(self._profiles.items(), key=lambda each: -len(each[1]))[:1]
                self._profiles = {path: each for path, each in commonest if len(each) >= FEWEST_REPEATS}

    def projection(self) -> Projection:
        """The surrogate that the beats so far give."""
        repeats = max(self._profiles.values(), key=len, default=[])
        return Projection(tuple(repeats))


def _readouts(beat: Heartbeat) -> Iterator[tuple[bytes, float, ComplexArray]]:
    """Yield a key for the path of each imaging readout, its time, and its data [coil, sample]."""
    if (imaging := beat.imaging) is None:
        return
    starts = imaging.first_samples
    starts_s = np.zeros(len(starts)) if imaging.start_times_s is None else imaging.start_times_s
    for start, end, start_s in zip(starts, starts + imaging.lengths, starts_s, strict=True):
        if end - start > 1:
            marks = imaging.trajectory_per_mm[[start, (start + end) // 2, end - 1]]
            path = np.append(np.rint(marks * 1e5), end - start).astype(int).tobytes()
            yield path, beat.time_s + float(start_s), imaging.data[:, start:end]


def _profile(data: ComplexArray) -> RealArray:
    """[coil and position] magnitudes with a sum of 1, which so depend on neither the beat's gain nor its phase."""
    magnitudes = abs(np.fft.fft(data))
    coarse = np.add.reduceat(magnitudes, np.unique(np.arange(POSITIONS) * data.shape[1] // POSITIONS), axis=1).ravel()
    profile: RealArray = coarse / (coarse.sum() or 1)
    return profile
