"""A readout that comes again and again, such as the head-to-foot spoke that opens each shot. No flag need mark it."""

from collections.abc import Iterator

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Heartbeat
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.self_navigation.courses import at_times, principal_courses
from nrmc_core.motion.self_navigation.glimpse import Glimpse

OPENING_BEATS = 16
"""The readout that these repeat most often is the one that is followed."""
FEWEST_REPEATS = 3
LONGEST_GAP_S = 1.8
SIGNALS = 4
POSITIONS = 32
"""Of a profile, in each coil."""


class ProjectionSource(FirstGuess):
    name = "projection"

    def __init__(self) -> None:
        super().__init__()
        self._profiles: dict[bytes, list[tuple[float, RealArray]]] = {}
        """By the path of a readout: when it came, and what it showed."""
        self._opening_left = OPENING_BEATS

    def add(self, beat: Heartbeat) -> None:
        super().add(beat)
        for path, time_s, data in _readouts(beat) if self._opening_left or self._profiles else ():
            if self._opening_left or path in self._profiles:
                self._profiles.setdefault(path, []).append((time_s, _profile(data)))
        if beat.imaging and self._opening_left:
            self._opening_left -= 1
            if not self._opening_left:
                commonest = sorted(self._profiles.items(), key=lambda each: -len(each[1]))[:1]
                self._profiles = {path: each for path, each in commonest if len(each) >= FEWEST_REPEATS}

    def signals(self, glimpse: Glimpse) -> RealArray | None:
        repeats = max(self._profiles.values(), key=len, default=[])
        if len(repeats) < max(FEWEST_REPEATS, float(np.ptp(glimpse.times_s)) / LONGEST_GAP_S):
            return None
        times_s, profiles = map(np.array, zip(*repeats, strict=True))
        return at_times(glimpse.times_s, times_s, principal_courses(profiles, SIGNALS))


def _readouts(beat: Heartbeat) -> Iterator[tuple[bytes, float, ComplexArray]]:
    """Each one's path, time and [coil, sample] data."""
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
