"""A fine volume on which shapes are painted, and which is then read at any position."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid


def open_mesh_mm(grid: Grid) -> list[RealArray]:
    """The three float32 coordinates of a grid, shaped to broadcast against each other."""
    return list(np.ix_(*(axis.astype(np.float32) for axis in grid.axes_mm())))


class Canvas:
    """A volume in which later shapes cover earlier ones. Antialiasing places edges to a fraction of a voxel."""

    def __init__(self, grid: Grid, background: float) -> None:
        self.grid = grid
        self.mesh_mm = open_mesh_mm(grid)
        self.values = np.full(grid.shape, background, np.float32)

    def paint(self, distance_mm: RealArray, value: RealArray | float, box: tuple[slice, ...] = ()) -> None:
        """Fill the part of `box` where the signed distance from a surface is negative."""
        cover = np.clip(0.5 - distance_mm / float(self.grid.voxel_mm.max()), 0, 1)
        self.values[box] += cover * (value - self.values[box])

    def ellipsoid(self, centre_mm: ArrayLike, radii_mm: ArrayLike, value: float, axes: RealArray | None = None) -> None:
        """Paint an ellipsoid. The columns of `axes` [3, 3] are the directions of its radii, by default the grid's."""
        axes, radii_mm = np.eye(3) if axes is None else axes, np.asarray(radii_mm)
        reach_mm = np.linalg.norm(axes * radii_mm, axis=1)
        box, offsets_mm = self._around(np.asarray(centre_mm), -reach_mm, reach_mm)
        squared = sum(_dot(offsets_mm, row) ** 2 for row in (axes / radii_mm).T)
        self.paint((np.sqrt(squared) - 1) * float(min(radii_mm)), value, box)

    def tube(self, points_mm: ArrayLike, radius_mm: float, value: float) -> None:
        """Paint a tube with round ends along the line through `points_mm` [point, 3]."""
        for start_mm, end_mm in pairwise(np.asarray(points_mm, float)):
            step_mm = end_mm - start_mm
            low_mm, high_mm = np.minimum(step_mm, 0) - radius_mm, np.maximum(step_mm, 0) + radius_mm
            box, offsets_mm = self._around(start_mm, low_mm, high_mm)
            along = np.clip(_dot(offsets_mm, step_mm / (step_mm @ step_mm)), 0, 1)
            squared = sum((offset - along * float(step)) ** 2 for offset, step in zip(offsets_mm, step_mm, strict=True))
            self.paint(np.sqrt(squared) - float(radius_mm), value, box)

    def blur(self, sigma_mm: RealArray) -> None:
        ndimage.gaussian_filter(self.values, sigma_mm / self.grid.voxel_mm, output=self.values, truncate=3)

    def read(self, positions_mm: Sequence[RealArray]) -> RealArray:
        """Interpolate linearly at positions given as three arrays of one shape. Edge voxels extend outward."""
        indices = [
            position / float(size) + n // 2
            for position, size, n in zip(positions_mm, self.grid.voxel_mm, self.grid.shape, strict=True)
        ]
        return ndimage.map_coordinates(self.values, indices, order=1, mode="nearest")

    def _around(
        self, origin_mm: RealArray, low_mm: RealArray, high_mm: RealArray
    ) -> tuple[tuple[slice, ...], list[RealArray]]:
        """The box from `low_mm` to `high_mm` about an origin, and its voxels' offsets from that origin."""
        margin_mm = self.grid.voxel_mm.max()
        axes_mm = [axis - origin for axis, origin in zip(self.grid.axes_mm(), origin_mm, strict=True)]
        box = tuple(
            slice(*np.searchsorted(axis, (low - margin_mm, high + margin_mm)))
            for axis, low, high in zip(axes_mm, low_mm, high_mm, strict=True)
        )
        return box, list(np.ix_(*(axis[part].astype(np.float32) for axis, part in zip(axes_mm, box, strict=True))))


def _dot(offsets: Sequence[RealArray], vector: RealArray) -> RealArray:
    first, *others = (offset * float(component) for offset, component in zip(offsets, vector, strict=True))
    return sum(others, first)
