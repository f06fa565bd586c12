"""How fast the gradients can take a readout along its path, and bring it back.

Limits bound the length of the gradient vector, and so hold on every axis however the slab is turned.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from nrmc_core.arrays import RealArray

HZ_PER_TESLA = 42.576e6
FAT_PPM = -3.4
PER_MM_S_IN_MT_PER_M = HZ_PER_TESLA / 1e6
"""One mT/m moves a readout by so many cycles per mm in a second."""
GENTLEST_RAMP_S = 120e-6
_USED_SHARE = 0.97
"""Of each limit. The rest covers the raster and the rounding in a file."""


@dataclass(frozen=True)
class GradientLimits:
    mt_per_m: float = 40.0
    t_per_m_s: float = 150.0
    raster_s: float = 10e-6

    @property
    def speed(self) -> float:
        """The greatest that a design uses, in cycles per mm per s."""
        return _USED_SHARE * self.mt_per_m * PER_MM_S_IN_MT_PER_M

    @property
    def acceleration(self) -> float:
        """Likewise, in cycles per mm per s squared."""
        return _USED_SHARE * 1e3 * self.t_per_m_s * PER_MM_S_IN_MT_PER_M

    def steps(self, duration_s: float) -> int:
        """Of the raster, that cover it."""
        return math.ceil(duration_s / self.raster_s - 1e-6)


class PathDerivatives(NamedTuple):
    """A curve's derivatives, in cycles per mm, by a parameter that runs evenly from 0 to 1. Each is [point]."""

    first: RealArray
    """The length of the first."""
    second_along: RealArray
    second_across: RealArray
    """The parts of the second along the curve and across it."""


def shortest_s(paths: list[PathDerivatives], limits: GradientLimits) -> float:
    return float(_fastest(paths, limits.speed, limits.acceleration).x[-1])


def gentlest_pace(paths: list[PathDerivatives], limits: GradientLimits, times_s: RealArray) -> RealArray:
    """The parameter at `times_s`, with the weakest gradient that ends all `paths` at the last of them.

    That must be no sooner than `shortest_s`. A weak and steady gradient samples evenly, and stimulates least.
    """
    duration_s = times_s[-1]

    def pace(speed: float) -> CubicHermiteSpline:
        return _fastest(paths, speed, limits.acceleration)

    slowest = 0.9 * min(max(path.first.mean() for path in paths) / duration_s, limits.speed)
    chosen = pace(brentq(lambda speed: pace(speed).x[-1] - duration_s, slowest, limits.speed, rtol=1e-4))
    parameter: RealArray = chosen(times_s * chosen.x[-1] / duration_s)
    return parameter


def rewinder(gradient: RealArray, steps: int) -> RealArray:
    """[step, axis] to follow `gradient` [step, axis], so that it ends at zero with no area. Of least squared slew."""
    # It rests for two steps, since a reader of format 1.4 extrapolates its end from them.
    rest = 0 * gradient[0]
    back = CubicHermiteSpline([0, steps - 2], [gradient.sum(axis=0), rest], [gradient[-1], rest])
    return np.pad(np.diff(back(np.arange(steps - 1)), axis=0), ((0, 2), (0, 0)))


def _fastest(paths: list[PathDerivatives], speed: float, acceleration: float) -> CubicHermiteSpline:
    """The parameter over time, from rest. One pass limits speeding up, and one backward limits slowing down."""
    acceleration = min(acceleration, speed / GENTLEST_RAMP_S)
    bounds = [np.minimum(speed**2 / path.first**2, acceleration / path.second_across.clip(1e-12)) for path in paths]
    squared = [0.0, *np.min(bounds, axis=0)[1:].tolist()]
    count, points = len(squared), np.transpose(paths, (2, 0, 1)).tolist()
    for direction, indices in ((1, range(count - 1)), (-1, range(count - 1, 0, -1))):
        for index in indices:
            now = squared[index]
            gain = min(
                (math.sqrt(max(acceleration**2 - (across * now) ** 2, 0)) - direction * along * now) / first
                for first, along, across in points[index]
            )
            squared[index + direction] = min(squared[index + direction], now + 2 * gain / (count - 1))
    rates = np.sqrt(squared)
    times_s = np.concatenate([[0], np.cumsum(2 / (count - 1) / (rates[1:] + rates[:-1]))])
    return CubicHermiteSpline(times_s, np.linspace(0, 1, count), rates)
