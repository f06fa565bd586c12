"""How far a trajectory reaches, and how well that matches the edge of a grid's k-space."""

import math

import numpy as np

from gadgets.mrd.header import OVERSHOOT
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.data.scan import Grid


class Reach:
    """The extent of all readouts so far, in the scan's own unit. Vectors are (slice, phase, read)."""

    def __init__(self) -> None:
        self.axes = np.zeros(3)
        self._tips: list[RealArray] = []

    def add(self, trajectory: RealArray, lengths: IntArray) -> None:
        """Take in readouts laid end to end, [sample, 3]."""
        self.axes = np.maximum(self.axes, [np.abs(column).max() for column in trajectory.T])
        squares = np.einsum("sa,sa->s", trajectory, trajectory)
        stops = np.cumsum(lengths)
        tips = [start + squares[start:stop].argmax() for start, stop in zip(stops - lengths, stops, strict=True)]
        self._tips.append(trajectory[tips])

    def fractions(self, per_mm: RealArray, grid: Grid) -> RealArray:
        """The reach along each axis of more than one voxel, where the grid's edge is 1 and one unit is `per_mm`."""
        return (self.axes * 2 * per_mm * grid.voxel_mm)[np.array(grid.shape) > 1]

    def radii(self, per_mm: RealArray, grid: Grid) -> RealArray:
        """[readout] how far each reaches, where the ellipsoid inside the grid's k-space is 1."""
        return np.linalg.norm(np.concatenate(self._tips) * 2 * per_mm * grid.voxel_mm, axis=1)

    def misfit(self, per_mm: RealArray, grid: Grid) -> float:
        """The relative distance from the edge; infinite for a trajectory that passes it.

        Either every axis reaches the edge, as in a Cartesian scan or a stack, or every readout ends on the ellipsoid,
        as cones and spokes do. The latter shows in the first few readouts, whichever way they point.
        """
        fractions = self.fractions(per_mm, grid)
        if fractions.max() > 1 + OVERSHOOT:
            return math.inf
        radii = np.quantile(self.radii(per_mm, grid), [0.1, 1])
        return float(min(np.abs(fractions - 1).max(), np.abs(radii - 1).max()))

    def __str__(self) -> str:
        return ", ".join(f"{value:.3g}" for value in self.axes[::-1]) + " (read, phase, slice)"
