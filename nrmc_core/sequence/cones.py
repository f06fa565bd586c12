"""Phyllotaxis 3D cones about the slice axis, as gradient waveforms. The simulator and the sequence both play these.

Every readout lies on a cone of its own. Polar angles are evenly spaced and azimuths step by the golden angle, so
the readouts pierce any half-plane through the slice axis in a sunflower pattern. All twist at the same rate, which
sets the density of that pattern: the Nyquist rate is one piercing per cell of the slice and in-plane matrix.
They also share one pace, so each is one waveform, scaled by its polar angle and turned by its azimuth.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.sequence.gradients import GradientLimits, PathDerivatives, gentlest_pace, rewinder, shortest_s

GOLDEN_TURN = (3 - math.sqrt(5)) / 2
"""The golden angle, 137.5 degrees, as a share of a turn."""
AZIMUTHS = 720
"""Azimuths are rounded to so many, so that a file needs a few hundred shapes rather than two for each cone."""
FULLY_SAMPLED_RADIUS = 0.3
"""The share of an iNAV's k-space radius that is never undersampled. It is a judgement: the first beats' coil maps need
that centre, while a larger one takes more cones in every beat.
"""
USUAL_READOUT_MS, USUAL_TR_MS = 2.8, 5.5
"""The length of a cone and the repetition time, unless others are asked for or the gradients need longer."""

_SAMPLES_PER_CELL = 1.1
"""The samples along a readout for each Nyquist cell that it crosses. It must be at least 1, and the rest
is a margin."""
_MOST_INAV_GROWTH = 2
"""The factor by which an iNAV may gain cones before they are lengthened instead. It is a judgement: each cone adds a
repetition time, during which the heart moves.
"""
_FEWEST_REWIND_STEPS = 8
"""The raster steps from which the search for the shortest rewinder starts."""
_ALL = slice(None)
_RADII = np.linspace(0, 1, 1024)
"""The radii at which a cone's curve is tabulated, from the centre of k-space to its edge."""


@dataclass(frozen=True, eq=False)
class Cones:
    """A set of `count` cones, from the centre of a grid's k-space to its inscribed ellipsoid, and from pole to pole."""

    grid: Grid
    count: int
    waveform: RealArray
    """[step, 3] in radii per s: along slice for a cone at the pole, then along phase and read for one on the equator.

    As in Pulseq, each value holds at the middle of its step, and the gradient runs straight between them.
    """
    raster_s: float

    @property
    def readout_s(self) -> float:
        return len(self.waveform) * self.raster_s

    @property
    def azimuths(self) -> IntArray:
        """[cone] each cone's rotation about the slice axis, in steps of `1 / AZIMUTHS` of a turn."""
        return np.rint(AZIMUTHS * GOLDEN_TURN * np.arange(self.count)).astype(np.intp) % AZIMUTHS

    @property
    def scales_per_mm(self) -> RealArray:
        """[cone, 3] the factors `k_max (cos, sin, sin)` of each polar angle, from radii to cycles per mm."""
        polar = np.pi * (np.arange(self.count) + 0.5) / self.count
        return np.column_stack([np.cos(polar), np.sin(polar), np.sin(polar)]) / (2 * self.grid.voxel_mm)

    @property
    def nyquist_dwell_s(self) -> float:
        """The longest dwell time that keeps the field of view free of aliasing along a readout, with a margin."""
        slices, *plane = self.grid.shape
        cells_per_s = max(slices * abs(self.waveform[:, 0]).max(), max(plane) * np.hypot(*self.waveform.T[1:]).max())
        return float(2 / cells_per_s / _SAMPLES_PER_CELL)

    def times_of_even_steps_s(self, samples: int | None) -> RealArray:
        """Return times [sample] that divide the longest cone into equal arcs, by default of under a Nyquist cell."""
        steps_cells = np.hypot(*self.waveform.T[1:]) * self.raster_s * max(self.grid.shape[1:]) / 2
        path_cells = steps_cells.cumsum()  # The first step is at rest.
        wanted = np.linspace(0, path_cells[-1], samples or math.ceil(_SAMPLES_PER_CELL * path_cells[-1]) + 1)
        return np.interp(wanted, path_cells, np.arange(1, len(path_cells) + 1) * self.raster_s) * (wanted > 0)

    def trajectory_per_mm(self, times_s: RealArray, cones: slice = _ALL) -> RealArray:
        """Return k-space positions [cone, sample, 3] as float32, by integrating the gradient up to `times_s` [sample].

        Times count from the waveform's start, before which the gradient is zero.
        """
        knots_s = np.concatenate([[0], (np.arange(len(self.waveform)) + 0.5) * self.raster_s])
        gradient = make_interp_spline(knots_s, np.pad(self.waveform, ((1, 0), (0, 0))), k=1)
        radii = gradient.antiderivative()(np.maximum(times_s, 0))
        scales_per_mm = self.scales_per_mm[cones, None].astype(np.float32)
        return turned(radii, self.azimuths[cones]).astype(np.float32) * scales_per_mm

    def balanced(self, rewind_steps: int) -> RealArray:
        """Return the waveform [step, 3] followed by its rewinder, so that it has no net area, as bSSFP requires."""
        return np.concatenate([self.waveform, rewinder(self.waveform, rewind_steps)])

    def fewest_rewind_steps(self, limits: GradientLimits) -> int:
        """Return the raster steps of the shortest rewinder that keeps every cone within the `limits`, to about 1%."""
        pole_per_mm, plane_per_mm = _reaches_per_mm(self.grid)

        def greatest(radii: RealArray) -> float:
            return float(max(pole_per_mm * abs(radii[:, 0]).max(), plane_per_mm * np.hypot(*radii.T[1:]).max()))

        def fits(steps: int) -> bool:
            back = self.balanced(steps)[-steps - 1 :]
            speed, change = greatest(back), greatest(np.diff(back, axis=0))
            return speed <= max(limits.speed, greatest(back[:1])) and change <= limits.acceleration * self.raster_s

        steps = _FEWEST_REWIND_STEPS
        while not fits(steps):
            steps += 1 + steps // 100
        return steps


def turned(waveform: RealArray, azimuths: IntArray) -> RealArray:
    """Rotate a waveform [step, 3] about the slice axis, from read toward phase, and return [azimuth, step, 3]."""
    plane = np.outer(np.exp(2j * np.pi * azimuths / AZIMUTHS), waveform[:, 2] + 1j * waveform[:, 1])
    return np.stack(np.broadcast_arrays(waveform[:, 0], plane.imag, plane.real), axis=-1)


def by_beat(cones: RealArray, beats: int) -> RealArray:
    """Interleave [cone, ...] into [beat, cone, ...], so that each beat's cones run from pole to pole."""
    return np.ascontiguousarray(cones.reshape(-1, beats, *cones.shape[1:]).swapaxes(0, 1))


@lru_cache(maxsize=16)
def imaging_cones(grid: Grid, count: int, undersampling: float, limits: GradientLimits, readout_s: float) -> Cones:
    """Design `count` cones of uniform `undersampling`. They last `readout_s`, or longer if the limits require it."""
    return _Twist(grid, count, np.full_like(_RADII, undersampling)).played(limits, readout_s)


@lru_cache(maxsize=16)
def inav_cones(grid: Grid, edge_undersampling: float, limits: GradientLimits, readout_s: float) -> Cones:
    """Design an iNAV's variable-density cones: the fewest that fit into `readout_s`.

    Their undersampling rises linearly from a fully sampled centre to `edge_undersampling`. If `_MOST_INAV_GROWTH` times
    the fewest possible still do not fit, that many are lengthened.
    """
    undersampling = np.interp(_RADII, (FULLY_SAMPLED_RADIUS, 1), (1, edge_undersampling))
    # Twisting cannot fill the gaps between cones, so their number bears half of the undersampling.
    fewest = math.ceil(max(edge_undersampling**-0.5, FULLY_SAMPLED_RADIUS) * np.pi * max(grid.shape) / 2)
    for count in range(fewest, _MOST_INAV_GROWTH * fewest + 1):
        if (twist := _Twist(grid, count, undersampling)).fewest_steps(limits) <= limits.steps(readout_s):
            break
    return twist.played(limits, readout_s)


def _reaches_per_mm(grid: Grid) -> tuple[float, float]:
    """Return k_max at the pole and at the equator. Any cone's gradient and slew lie between those of these two."""
    return 0.5 / grid.voxel_mm[0], 0.5 / grid.voxel_mm[1:].min()


class _Twist:
    """The spiral `r exp(i angle(r))` that `count` cones share, before it has a timing.

    A half-plane through the slice axis has `pi slices columns r dr / 4` Nyquist cells between the radii r and r + dr,
    and each cone pierces it once a turn. One piercing for every R cells therefore needs
    `d angle / dr = pi^2 slices columns r / (2 count R)`. `undersampling` gives R at each of `_RADII`.
    """

    def __init__(self, grid: Grid, count: int, undersampling: RealArray) -> None:
        self._grid, self._count = grid, count
        rate = np.pi**2 / 2 * grid.shape[0] * max(grid.shape[1:]) * _RADII / (count * undersampling)
        self._angle = CubicSpline(_RADII, rate).antiderivative()
        # The derivatives of `r exp(i angle)` by r. The second is turned so that its real part lies along the curve.
        first = 1 + 1j * _RADII * rate
        second = (-_RADII * rate**2 + 1j * (2 * rate + _RADII * np.gradient(rate, _RADII))) * abs(first) / first
        pole_per_mm, plane_per_mm = _reaches_per_mm(grid)
        self._paths = [
            PathDerivatives(plane_per_mm * abs(first), plane_per_mm * second.real, plane_per_mm * abs(second.imag)),
            PathDerivatives(np.full_like(_RADII, pole_per_mm), 0 * _RADII, 0 * _RADII),
        ]

    def fewest_steps(self, limits: GradientLimits) -> int:
        return limits.steps(shortest_s(self._paths, limits)) + 2

    def played(self, limits: GradientLimits, readout_s: float) -> Cones:
        """Give the curve its timing: the weakest gradient that takes `readout_s`, or the fastest if that is longer."""
        steps = max(limits.steps(readout_s), self.fewest_steps(limits))
        radius = gentlest_pace(self._paths, limits, np.arange(steps) * limits.raster_s)
        angle = self._angle(radius)
        path = radius[:, None] * np.column_stack([np.ones(steps), np.sin(angle), np.cos(angle)])
        # A first step of zero gives the waveform one area, whether it is played in stairs or in lines.
        return Cones(self._grid, self._count, np.diff(path, axis=0, prepend=0) / limits.raster_s, limits.raster_s)
