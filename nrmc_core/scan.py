"""A scan as plain arrays. Axes and vector components are ordered (slice, phase, read)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.arrays import Array, Shape


@dataclass(frozen=True)
class Grid:
    """Voxels filling a field of view; voxel `n // 2` is the origin. A 2D scan has one slice."""

    shape: Shape
    fov_mm: tuple[float, ...]

    @property
    def voxel_mm(self) -> Array:
        return np.divide(self.fov_mm, self.shape)

    def axes_mm(self) -> list[Array]:
        """Voxel centres along each axis."""
        return [(np.arange(n) - n // 2) * size for n, size in zip(self.shape, self.voxel_mm, strict=True)]

    def coarsened(self, voxel_mm: float) -> "Grid":
        """The same field of view with voxels of about this size; no axis becomes finer."""
        shape = (min(n, max(round(fov / voxel_mm), 4)) for n, fov in zip(self.shape, self.fov_mm, strict=True))
        return Grid(tuple(shape), self.fov_mm)


@dataclass(frozen=True)
class Readouts:
    """Readouts laid end to end."""

    data: Array
    """[coil, sample] complex64."""
    trajectory_per_mm: Array
    """[sample, 3] float32, in cycles per mm."""
    lengths: Array
    """[readout] samples in each."""

    @staticmethod
    def join(parts: Sequence["Readouts"]) -> "Readouts":
        return Readouts(
            np.concatenate([part.data.T for part in parts]).T,
            np.concatenate([part.trajectory_per_mm for part in parts]),
            np.concatenate([part.lengths for part in parts]),
        )

    def cycles_per_voxel(self, grid: Grid) -> Array:
        """The trajectory as the operators take it."""
        return self.trajectory_per_mm * np.where(np.equal(grid.shape, 1), 0, grid.voxel_mm).astype(np.float32)

    def reach(self, grid: Grid, ball: bool) -> Array:
        """[sample] whether the grid can hold each sample: within its k-space box or, safer, the ball inside it."""
        cycles = self.cycles_per_voxel(grid)
        if ball:
            return np.einsum("ij,ij->i", cycles, cycles) <= 0.48**2
        inside = abs(cycles) <= 0.51
        return inside[:, 0] & inside[:, 1] & inside[:, 2]

    def select(self, keep: Array) -> "Readouts":
        """The samples where `keep` [sample] is true."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        lengths = np.diff(np.searchsorted(kept, np.cumsum(self.lengths)), prepend=0)
        return Readouts(self.data.T[kept].T, self.trajectory_per_mm[kept], lengths)

    def within(self, grid: Grid, ball: bool = False) -> "Readouts":
        return self.select(self.reach(grid, ball))

    def moved_back(self, shift_mm: Array) -> "Readouts":
        """The data that the object would have given, had it not been displaced by `shift_mm` [3]."""
        angle = self.trajectory_per_mm @ (2 * np.pi * np.asarray(shift_mm)).astype(np.float32)
        return replace(self, data=self.data * (np.cos(angle) + 1j * np.sin(angle)))


@dataclass(frozen=True)
class Heartbeat:
    """What one heartbeat acquired; a part that is missing is None."""

    time_s: float
    imaging: Readouts | None
    inav: Readouts | None = None


@dataclass(frozen=True)
class Scan:
    """A whole scan. One without heartbeats, which only `motion="none"` can use, is a single beat."""

    grid: Grid
    beats: Sequence[Heartbeat]
    inav_grid: Grid | None = None
    noise: Array | None = None
    """[coil, sample] complex64, scaled to the imaging readouts' dwell time."""
