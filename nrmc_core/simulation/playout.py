"""A beat's blocks of readouts in time, and where the gradients really take them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from nrmc_core.arrays import RealArray
from nrmc_core.sequence.cones import Cones, by_beat, imaging_cones, inav_cones
from nrmc_core.sequence.gradients import GradientLimits
from nrmc_core.simulation.parameters import Protocol, Scanner
from nrmc_core.simulation.trajectories import CONES, IdealReadouts, projection_per_mm

AXIAL = np.array([[0.0, 0.0, 1.0], [0.0, -1.0, 0.0], [-1.0, 0.0, 0.0]])
"""From (slice, phase, read) to the gradient axes, for a subject who lies head first and supine."""


@dataclass(frozen=True)
class Block:
    """The trajectory and the timing of one kind of readout, imaging or iNAV."""

    stated: RealArray
    played: RealArray
    """The nominal trajectory, and the one that delayed gradients play. Both are [beat, cone, sample, 3] in cycles per
    mm. The iNAV has one beat, which stands for all.
    """
    centring_cycles: RealArray | None
    """[beat, cone, sample] the phase that is left once the receiver has centred the slab; None at the isocentre."""
    sample_times_s: RealArray
    """[sample] from the start of a readout."""
    start_times_s: RealArray
    """[cone] the start of each readout, from that of the beat's first."""

    @property
    def dwell_s(self) -> float:
        return float(self.sample_times_s[1])

    def row_of(self, beat: int) -> int:
        """Return the index along the trajectory's first axis that holds a beat's cones."""
        return beat % len(self.stated)


def to_gradient_axes(scanner: Scanner) -> RealArray:
    """Return the matrix [3, 3] from (slice, phase, read) of the turned slab to the gradients' x, y and z."""
    turn: RealArray = Rotation.from_euler("xyz", scanner.slab_degrees, degrees=True).as_matrix()
    return turn @ AXIAL


def play(protocol: Protocol, scanner: Scanner | None = None) -> tuple[Block, ...]:
    """Return the imaging block, and the iNAV's if there is one.

    Samples are evenly spaced in time or, without a `scanner`, along the path.
    """
    timing, limits, count = scanner or Scanner(), GradientLimits(), protocol.beats * protocol.cones_per_beat
    grid, readout_s = protocol.grid, timing.readout_ms / 1e3
    imaging: Cones | IdealReadouts = IdealReadouts(protocol.trajectory, grid, count, readout_s)
    if protocol.trajectory == CONES:
        imaging = imaging_cones(grid, count, protocol.undersampling, limits, readout_s)

    def times_s(readouts: Cones | IdealReadouts, samples: int | None) -> RealArray:
        if scanner is None:
            return readouts.times_of_even_steps_s(samples)
        steps = samples - 1 if samples else math.ceil(readouts.readout_s / readouts.nyquist_dwell_s)
        return np.linspace(0, readouts.readout_s, round(scanner.oversampling * steps) + 1)

    def in_order(at_s: RealArray) -> RealArray:
        rows = imaging.trajectory_per_mm(at_s)
        beats = (
            rows.reshape(protocol.beats, -1, *rows.shape[1:]) if protocol.sequential else by_beat(rows, protocol.beats)
        )
        if protocol.projections:
            beats[:, 0] = projection_per_mm(grid, imaging.readout_s, at_s)
        return beats

    if protocol.inav_grid is None:
        return (_block(in_order, times_s(imaging, protocol.samples), 0, timing),)
    inav = inav_cones(protocol.inav_grid, protocol.inav_undersampling, limits, readout_s)
    firsts = (inav.count, 0) if timing.inav_first else (0, protocol.cones_per_beat)
    return (
        _block(in_order, times_s(imaging, protocol.samples), firsts[0], timing),
        _block(lambda at_s: inav.trajectory_per_mm(at_s)[None], times_s(inav, None), firsts[1], timing),
    )


def _block(at: Callable[[RealArray], RealArray], times_s: RealArray, first: int, scanner: Scanner) -> Block:
    """Build a block whose gradients run late. `at` gives the trajectory [beat, readout, sample, 3] at any times."""
    stated = played = at(times_s)
    for axis, delay_us in zip(to_gradient_axes(scanner).astype(np.float32), scanner.delays_us, strict=True):
        if delay_us:
            played = played + ((at(times_s - delay_us / 1e6) - stated) @ axis)[..., None] * axis
    centring_cycles = None
    if any(scanner.position_mm):
        centring_cycles = (at(times_s - scanner.receiver_delay_us / 1e6) - played) @ np.array(scanner.position_mm)
    starts_s = (first + np.arange(stated.shape[1])) * scanner.repetition_ms / 1e3
    return Block(stated, played, centring_cycles, times_s, starts_s)
