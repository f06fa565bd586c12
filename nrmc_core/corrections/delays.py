"""The delays of the gradients and of the receiver, and what they do to the readouts.

A slab at p from the isocentre gives `exp(-2 pi i k(t - d) . p)` times its centred signal, for gradients that run late
by d. The receiver centres it with `exp(2 pi i k(t - r) . p)`, where r is a delay of its own. Each gradient has its own
d and r. So the data lie on the trajectory k(t - d), and keep the phase

    -2 pi ((k(t - d) - k(t)) . p + dk/dt . (r p))

where dk/dt is the mean over the time r. It is mostly the product r p that counts, so it can be found where p is
unknown or wrong. A receiver that does not centre the slab at all acts as if r were d.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from nrmc_core.arrays import Mask, RealArray
from nrmc_core.data.scan import Readouts
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.threads import parallel_values
from nrmc_core.sequence.response import GradientResponse, gradient_axes

NOMINAL_DWELL_US = 4.0
"""A usual dwell time, for readouts that state none. Their delays are then reported in samples."""
LEAST_POSITION_MM = 10.0
"""A smaller offset from the isocentre does not tell r from the product r p. It is a judgement."""
INSTANT_US = 0.2
"""The span of the difference that gives dk/dt: far below a dwell time, and far above the trajectory's rounding."""


@dataclass(frozen=True)
class Delays:
    """All three arrays are [3], along the gradients' x, y and z."""

    us: RealArray
    """d: how late each gradient runs against the ADC."""
    beats: int | None
    """The number of beats that were searched; None if there was no search."""
    position_mm: RealArray = field(default_factory=partial(np.zeros, 3))
    """p: the centre of the field of view, from the isocentre."""
    receiver_us_mm: RealArray = field(default_factory=partial(np.zeros, 3))
    """r p: the receiver's terms."""

    def played(self, readouts: Readouts) -> Readouts:
        """The samples on the trajectory that the gradients really played, without the phase that the delays left."""
        if not (self.us.any() or self.receiver_us_mm.any()):
            return readouts
        trajectory_per_mm, radians = self.trajectory_and_phase(timed(readouts))
        readouts = replace(readouts, trajectory_per_mm=trajectory_per_mm)
        return readouts.turned(radians) if radians.any() else readouts

    def trajectory_and_phase(self, readouts: Readouts) -> tuple[RealArray, RealArray]:
        """The played trajectory [sample, 3] in cycles per mm, and the angle [sample] by which to turn the data."""
        played_per_mm = _response(self.us).played_per_mm(readouts)
        position_mm = self.position_mm.astype(np.float32) @ gradient_axes(readouts)
        cycles = (played_per_mm - readouts.trajectory_per_mm) @ position_mm
        if self.receiver_us_mm.any():
            cycles += _mean_speeds(readouts, np.zeros(3), self._receiver_us) @ self.receiver_us_mm
        return played_per_mm, 2 * np.pi * cycles

    def speeds(self, readouts: Readouts) -> RealArray:
        """[sample, 3] dk/dt of the played trajectory along x, y and z, in cycles per mm and microsecond."""
        return _mean_speeds(readouts, self.us, self.us)

    def receiver_speeds(self, readouts: Readouts) -> RealArray:
        """[sample, 3] the derivative of the phase, in cycles, by the receiver's terms."""
        return _mean_speeds(readouts, self._receiver_us * self._is_placed, self._receiver_us)

    def removed_from(self, imaging: Mapping[int, Readouts]) -> dict[int, Readouts]:
        """The readouts, by beat, each as it was `played`."""
        return parallel_values(self.played, imaging)

    def report(self, imaging: Mapping[int, Readouts], journal: Journal) -> None:
        """Record the delays: in samples if the readouts have no dwell time, and else in microseconds."""
        is_timed = all(part.sample_times_s is not None for part in imaging.values())
        unit, unit_us = ("us", 1.0) if is_timed else ("samples", NOMINAL_DWELL_US)
        journal.infer(f"gradient_delays_{unit}", (self.us / unit_us).round(2))
        if self.receiver_us_mm.any():
            journal.infer(f"receiver_delays_{unit}_mm", (self.receiver_us_mm / unit_us).round(1))

    @property
    def _is_placed(self) -> Mask:
        return abs(self.position_mm) > LEAST_POSITION_MM

    @property
    def _receiver_us(self) -> RealArray:
        """r. Along an axis without a known position, the terms stand for the true position times d instead."""
        return np.where(self._is_placed, self.receiver_us_mm / np.where(self._is_placed, self.position_mm, 1), self.us)


def _mean_speeds(readouts: Readouts, first_us: RealArray, second_us: RealArray) -> RealArray:
    """[sample, 3] the mean of dk/dt along x, y and z, between the trajectories that two sets of delays [3] give."""
    middle_us, span_us = (first_us + second_us) / 2, np.maximum(abs(second_us - first_us), INSTANT_US)
    earlier, later = (_response(middle_us + sign * span_us / 2).played_per_mm(readouts) for sign in (1, -1))
    speeds: RealArray = (later - earlier) @ gradient_axes(readouts).T / span_us.astype(np.float32)
    return speeds


def _response(delays_us: RealArray) -> GradientResponse:
    return _kept_response(*delays_us.tolist())


@lru_cache(maxsize=16)
def _kept_response(*delays_us: float) -> GradientResponse:
    """A response keeps its interpolation matrices, so that all beats share them."""
    return GradientResponse.of_delays(np.array(delays_us))


def timed(readouts: Readouts) -> Readouts:
    """The readouts with `NOMINAL_DWELL_US` as their dwell time, unless they state one."""
    if readouts.sample_times_s is not None:
        return readouts
    counts = readouts.places_in_readouts()
    return replace(readouts, sample_times_s=(counts * NOMINAL_DWELL_US / 1e6).astype(np.float32))
