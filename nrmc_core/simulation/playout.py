"""A beat's two blocks of cones in time, and where the gradients really take them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from nrmc_core.arrays import RealArray
from nrmc_core.sequence.cones import imaging_cones, inav_cones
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

    def of(self, beat: int) -> int:
        """The row that holds a beat's cones."""
        return beat % len(self.stated)


def to_gradient_axes(scanner: Scanner) -> RealArray:
    turn: RealArray = Rotation.from_euler("xyz", scanner.slab_degrees, degrees=True).as_matrix()
    return turn @ AXIAL


def play(protocol: Protocol, scanner: Scanner) -> tuple[Block, Block]:
    """The imaging and the iNAV."""
    imaging = partial(imaging_cones, protocol.grid, protocol.beats, protocol.cones_per_beat, protocol.undersampling)

    def inav(shares: RealArray | None) -> RealArray:
        return inav_cones(protocol.inav_grid, protocol.inav_undersampling, shares)[None]

    needed = protocol.samples or imaging(None).shape[2]
    _, inav_count, inav_needed, _ = inav(None).shape
    steps, inav_steps = (scanner.oversampling * (count - 1) for count in (needed, inav_needed))
    dwell_s = (scanner.readout_ms / 1e3 - scanner.ramp_us / 2e6) / steps
    firsts = (inav_count, 0) if scanner.inav_first else (0, protocol.cones_per_beat)
    return _block(imaging, steps, dwell_s, firsts[0], scanner), _block(inav, inav_steps, dwell_s, firsts[1], scanner)


def _block(
    cones: Callable[[RealArray], RealArray], steps: float, dwell_s: float, first: int, scanner: Scanner
) -> Block:
    """`cones` takes shares of the path, which at full speed would be covered in so many `steps`."""
    ramp_s = scanner.ramp_us / 1e6
    times_s = dwell_s * np.arange(math.floor(steps + ramp_s / 2 / dwell_s + 1e-6) + 1)

    def at(delay_us: float) -> RealArray:
        since_s = np.maximum(times_s - delay_us / 1e6, 0)
        ramping_s = np.minimum(since_s, ramp_s)
        return cones((since_s - ramping_s + (ramping_s**2 / 2 / ramp_s if ramp_s else 0)) / (steps * dwell_s))

    stated = played = at(0)
    for axis, delay_us in zip(to_gradient_axes(scanner).astype(np.float32), scanner.delays_us, strict=True):
        if delay_us:
            played = played + ((at(delay_us) - stated) @ axis)[..., None] * axis
    return Block(stated, played, times_s, (first + np.arange(stated.shape[1])) * scanner.repetition_ms / 1e3)
