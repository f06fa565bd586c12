"""The readouts of scans that have no cones: spokes in 3D, and stacks of spokes or spirals. No gradient limits them."""

import math
from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.sequence.cones import GOLDEN_TURN

CONES, RADIAL, CENTRE_OUT, STARS, SPIRALS = "cones", "radial", "centre_out", "stack_of_stars", "stack_of_spirals"
TRAJECTORIES = CONES, RADIAL, CENTRE_OUT, STARS, SPIRALS
STACKS = STARS, SPIRALS
RAMP_SHARE = 0.1
"""The share of a centre-out readout during which its gradient ramps up."""
SPIRAL_TURNS = 1.5
"""The turns of each spiral interleaf, from the centre to the edge."""


@dataclass(frozen=True)
class IdealReadouts:
    """A set of `count` golden-angle readouts with the interface of `Cones`.

    They are ordered by polar angle or, in a stack, by partition.
    """

    kind: str
    grid: Grid
    count: int
    readout_s: float

    @property
    def nyquist_dwell_s(self) -> float:
        return self.readout_s / self._cells

    def times_of_even_steps_s(self, samples: int | None) -> RealArray:
        return np.linspace(0, self.readout_s, samples or math.ceil(self._cells) + 1)

    def trajectory_per_mm(self, times_s: RealArray) -> RealArray:
        """[readout, sample, 3] float32 at `times_s` [sample] from the readout's start."""
        radii, index = self._radii(times_s / self.readout_s), np.arange(self.count)
        if self.kind in STACKS:
            slices = self.grid.shape[0]
            partitions = index * slices // self.count
            along = np.repeat(2 * (partitions - slices // 2)[:, None] / slices, len(radii), axis=1)
            index, across = index - np.searchsorted(partitions, partitions), np.ones(self.count)
        else:
            heights = 1 - (1 if self.kind == RADIAL else 2) * (index + 0.5) / self.count
            along, across = np.outer(heights, radii), np.sqrt(1 - heights**2)
        # A spoke through the centre repeats itself after half a turn.
        azimuths = GOLDEN_TURN * index * (0.5 if self.kind == STARS else 1)
        twist = radii * np.exp(2j * np.pi * SPIRAL_TURNS * radii * (self.kind == SPIRALS))
        plane = np.outer((across * np.exp(2j * np.pi * azimuths)).astype(np.complex64), twist.astype(np.complex64))
        radii_per_mm = (0.5 / self.grid.voxel_mm).astype(np.float32)
        return np.stack([along, plane.imag, plane.real], axis=-1, dtype=np.float32) * radii_per_mm

    @property
    def _cells(self) -> float:
        """How many cells of k-space a readout would cross at its greatest speed."""
        if self.kind in (RADIAL, STARS):
            return max(self.grid.shape)
        stretch = math.hypot(1, 2 * math.pi * SPIRAL_TURNS) if self.kind == SPIRALS else 1
        return stretch * max(self.grid.shape) / (2 - RAMP_SHARE)

    def _radii(self, shares: RealArray) -> RealArray:
        """Return the signed distance from the centre, over k_max, at these `shares` of the readout's length."""
        if self.kind in (RADIAL, STARS):
            return 2 * shares - 1
        on_ramp = shares.clip(0, RAMP_SHARE)
        return (on_ramp**2 / RAMP_SHARE + 2 * (shares - RAMP_SHARE).clip(0)) / (2 - RAMP_SHARE)


def projection_per_mm(grid: Grid, readout_s: float, times_s: RealArray) -> RealArray:
    """Return the trajectory [sample, 3] of a spoke through the centre of k-space, along the slice axis."""
    return np.outer(2 * times_s / readout_s - 1, (0.5 / grid.voxel_mm[0], 0, 0)).astype(np.float32)
