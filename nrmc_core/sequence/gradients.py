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
"""The proton's gyromagnetic ratio in water, over 2 pi."""
FAT_PPM = -3.4
"""The chemical shift of fat's main peak from water."""
PER_MM_S_IN_MT_PER_M = HZ_PER_TESLA / 1e6
"""One mT/m moves a readout by so many cycles per mm in a second."""
GENTLEST_RAMP_S = 120e-6
"""The shortest time in which a gradient rises to its plateau, so that a weak one does not use the full slew rate. It is
a judgement: many raster steps, and a small part of a readout.
"""
_USED_SHARE = 0.97
"""The share of each hardware limit that a design uses. The rest is a margin for the raster and for a
file's rounding."""


@dataclass(frozen=True)
class GradientLimits:
    """The gradients' greatest amplitude and slew rate, and their raster time."""

    mt_per_m: float = 40.0
    t_per_m_s: float = 150.0
    raster_s: float = 10e-6

    @property
    def speed(self) -> float:
        """The greatest speed through k-space that a design uses, gamma G, in cycles per mm per s."""
        return _USED_SHARE * self.mt_per_m * PER_MM_S_IN_MT_PER_M

    @property
    def acceleration(self) -> float:
        """The greatest acceleration that a design uses, gamma times the slew rate, in cycles per mm per s squared."""
        return _USED_SHARE * 1e3 * self.t_per_m_s * PER_MM_S_IN_MT_PER_M

    def steps(self, duration_s: float) -> int:
        """Return the fewest raster steps that cover a duration."""
        return math.ceil(duration_s / self.raster_s - 1e-6)


class PathDerivatives(NamedTuple):
    """A curve's derivatives, in cycles per mm, by a parameter that runs evenly from 0 to 1. Each is [point]."""

    first: RealArray
    """The length of the first derivative."""
    second_along: RealArray
    second_across: RealArray
    """The components of the second derivative along the curve and across it."""


def shortest_s(paths: list[PathDerivatives], limits: GradientLimits) -> float:
    """Return the shortest time in which all `paths` can be run, from rest and with one common timing."""
    return float(_fastest(paths, limits.speed, limits.acceleration).x[-1])


def gentlest_pace(paths: list[PathDerivatives], limits: GradientLimits, times_s: RealArray) -> RealArray:
    """Return the curve's parameter at `times_s`, for the weakest gradient that ends all `paths` at the last time.

    That time must be no sooner than `shortest_s`. A weak and steady gradient samples evenly, and stimulates nerves
    least.
    """
    duration_s = times_s[-1]

    def pace(speed: float) -> CubicHermiteSpline:
        return _fastest(paths, speed, limits.acceleration)

    slowest = 0.9 * min(max(path.first.mean() for path in paths) / duration_s, limits.speed)
    chosen = pace(brentq(lambda speed: pace(speed).x[-1] - duration_s, slowest, limits.speed, rtol=1e-4))
    parameter: RealArray = chosen(times_s * chosen.x[-1] / duration_s)
    return parameter


def rewinder(gradient: RealArray, steps: int) -> RealArray:
    """Return the rewinder [step, axis] that follows `gradient` [step, axis], so that it ends at zero with no area.

    Its path in k-space is a cubic, which has the least squared slew of all with those ends.
    """
    # It rests for two steps, since a reader of format 1.4 extrapolates its end from them.
    rest = 0 * gradient[0]
    back = CubicHermiteSpline([0, steps - 2], [gradient.sum(axis=0), rest], [gradient[-1], rest])
    return np.pad(np.diff(back(np.arange(steps - 1)), axis=0), ((0, 2), (0, 0)))


def _fastest(paths: list[PathDerivatives], speed: float, acceleration: float) -> CubicHermiteSpline:
    """Return the time-optimal parameter p(t) of the `paths` k(p), from rest, within limits of amplitude and slew.

    With `u = (dp/dt)^2`, the limits are `|k'|^2 u <= speed^2` and `|k'' u + k' u' / 2| <= acceleration`. They bound u
    at each point, and its slope. A forward pass then limits speeding up, and a backward pass limits slowing down.
    """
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
