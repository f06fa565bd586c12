"""Measure how far a trajectory reaches, and how well that matches the edge of a grid's k-space.

In every method, `per_mm` [3] is a trial scale: the cycles per mm in one unit of the trajectory.
"""

import math

import numpy as np

from gadgets.mrd.header import OVERSHOOT
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.data.scan import Grid


class Reach:
    """The extent of all readouts so far, in the scan's own unit. Vectors are (slice, phase, read)."""

    def __init__(self) -> None:
        self.axes = np.zeros(3)
        """[3] the greatest |k| along each axis."""
        self._outermost_samples: list[RealArray] = []

    def add(self, trajectory: RealArray, lengths: IntArray) -> None:
        """Take in readouts that are laid end to end: `trajectory` is [sample, 3], and `lengths` is [readout]."""
        self.axes = np.maximum(self.axes, [np.abs(column).max() for column in trajectory.T])
        squares = np.einsum("sa,sa->s", trajectory, trajectory)
        stops = np.cumsum(lengths)
        tips = [start + squares[start:stop].argmax() for start, stop in zip(stops - lengths, stops, strict=True)]
        self._outermost_samples.append(trajectory[tips])

    def fractions(self, per_mm: RealArray, grid: Grid) -> RealArray:
        """Return k_max / k_edge for each axis of more than one voxel, where k_edge = 1 / (2 * voxel size)."""
        return (self.axes * 2 * per_mm * grid.voxel_mm)[np.array(grid.shape) > 1]

    def radii(self, per_mm: RealArray, grid: Grid) -> RealArray:
        """Return each readout's greatest radius [readout], where 1 is the ellipsoid that fits inside the grid's
        k-space.
        """
        return np.linalg.norm(np.concatenate(self._outermost_samples) * 2 * per_mm * grid.voxel_mm, axis=1)

    def misfit(self, per_mm: RealArray, grid: Grid) -> float:
        """Return the relative distance of the trajectory's end from the edge of k-space, or infinity if it overshoots.

        A trajectory can fit in two ways, and the better one counts. Either every axis reaches the edge, as in a
        Cartesian scan or a stack, or the readouts end on the ellipsoid, as cones and spokes do. The latter shows in the
        first few readouts, whichever way they point. The shortest tenth of the readouts is ignored.
        """
        fractions = self.fractions(per_mm, grid)
        if fractions.max() > 1 + OVERSHOOT:
            return math.inf
        radii = np.quantile(self.radii(per_mm, grid), [0.1, 1])
        return float(min(np.abs(fractions - 1).max(), np.abs(radii - 1).max()))

    def __str__(self) -> str:
        return ", ".join(f"{value:.3g}" for value in self.axes[::-1]) + " (read, phase, slice)"
