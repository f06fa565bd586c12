"""A beat's two blocks of cones in time, and where the gradients really take them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from nrmc_core.arrays import RealArray
from nrmc_core.sequence.cones import Cones, by_beat, imaging_cones, inav_cones
from nrmc_core.sequence.pace import GradientLimits
from nrmc_core.simulation.parameters import Protocol, Scanner

AXIAL = np.array([[0.0, 0.0, 1.0], [0.0, -1.0, 0.0], [-1.0, 0.0, 0.0]])
"""From (slice, phase, read) to the gradient axes, for a subject who lies head first and supine."""


@dataclass(frozen=True)
class Block:
    stated: RealArray
    played: RealArray
    """Both are [beat, cone, sample, 3] in cycles per mm. The iNAV has one beat, which stands for all."""
    sample_times_s: RealArray
    """[sample]"""
    start_times_s: RealArray
    """[cone] from the beat's first."""

    @property
    def dwell_s(self) -> float:
        return float(self.sample_times_s[1])

    def of(self, beat: int) -> int:
        """The row that holds a beat's cones."""
        return beat % len(self.stated)


def to_gradient_axes(scanner: Scanner) -> RealArray:
    turn: RealArray = Rotation.from_euler("xyz", scanner.slab_degrees, degrees=True).as_matrix()
    return turn @ AXIAL


def play(protocol: Protocol, scanner: Scanner | None = None) -> tuple[Block, Block]:
    """The imaging and the iNAV. A `scanner` samples each evenly in time, and none evenly along its path."""
    timing, limits, count = scanner or Scanner(), GradientLimits(), protocol.beats * protocol.cones_per_beat
    imaging = imaging_cones(protocol.grid, count, protocol.undersampling, limits, timing.readout_ms / 1e3)
    inav = inav_cones(protocol.inav_grid, protocol.inav_undersampling, limits, timing.readout_ms / 1e3)

    def times_s(cones: Cones, samples: int | None) -> RealArray:
        if scanner is None:
            return cones.times_of_even_steps_s(samples)
        steps = samples - 1 if samples else math.ceil(cones.readout_s / cones.nyquist_dwell_s)
        return np.linspace(0, cones.readout_s, round(scanner.oversampling * steps) + 1)

    firsts = (inav.count, 0) if timing.inav_first else (0, protocol.cones_per_beat)
    return (
        _block(imaging, times_s(imaging, protocol.samples), protocol.beats, firsts[0], timing),
        _block(inav, times_s(inav, None), 1, firsts[1], timing),
    )


def _block(cones: Cones, times_s: RealArray, beats: int, first: int, scanner: Scanner) -> Block:
    def at(delay_us: float) -> RealArray:
        return by_beat(cones.trajectory_per_mm(times_s - delay_us / 1e6), beats)

    stated = played = at(0)
    for axis, delay_us in zip(to_gradient_axes(scanner).astype(np.float32), scanner.delays_us, strict=True):
        if delay_us:
            played = played + ((at(delay_us) - stated) @ axis)[..., None] * axis
    return Block(stated, played, times_s, (first + np.arange(stated.shape[1])) * scanner.repetition_ms / 1e3)
