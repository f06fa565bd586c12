"""A scan's axes, swapped and flipped to the nearest of the patient's, so that pictures are the usual way up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from gadgets.mrd.geometry import Placement
from nrmc_core.arrays import ArrayOf, Element, RealArray
from nrmc_core.data.scan import Grid

_UPRIGHT_AXES_LPS = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
"""Upright arrays are indexed head to foot, anterior to posterior, and right to left."""
DIRECTIONS = ("toward the feet", "toward the back", "toward the left")


@dataclass(frozen=True)
class Plane:
    """An anatomical plane, with the upright axes along which a picture's rows and columns are counted."""

    name: str
    cut: int
    """The upright axis that it cuts."""
    rows: int
    columns: int

    @property
    def top(self) -> str:
        """The letter at the top of the picture: H for head, A for anterior or R for right."""
        return "HAR"[self.rows]

    @property
    def left(self) -> str:
        """The letter at the left of the picture."""
        return "HAR"[self.columns]


PLANES = Plane("Coronal", 1, 0, 2), Plane("Sagittal", 2, 0, 1), Plane("Axial", 0, 1, 2)


class Upright:
    """Swaps and flips a scan's axes toward the patient's. Nothing is interpolated, so an oblique slab stays oblique."""

    def __init__(self, placement: Placement) -> None:
        cosines = _UPRIGHT_AXES_LPS @ np.transpose([placement.slice_dir, placement.phase_dir, placement.read_dir])
        upright, self._order = linear_sum_assignment(abs(cosines), maximize=True)
        self._signs = np.where(cosines[upright, self._order] < 0, -1, 1)
        self.tilt_degrees = float(np.degrees(np.arccos(min(abs(cosines[upright, self._order]).min(), 1))))

    def image(self, image: ArrayOf[Element]) -> ArrayOf[Element]:
        """Return an upright view of a [slice, phase, read] array."""
        return np.flip(image.transpose(self._order), tuple(np.flatnonzero(self._signs < 0)))

    def vectors(self, vectors: ArrayLike) -> RealArray:
        """Convert vectors [..., 3] from (slice, phase, read) to upright components."""
        return np.asarray(vectors)[..., self._order] * self._signs

    def voxel_mm(self, grid: Grid) -> RealArray:
        return grid.voxel_mm[self._order]

    def axes_mm(self, grid: Grid) -> list[RealArray]:
        """Return the positions of the voxel centres along each upright axis, in ascending order."""
        axes = grid.axes_mm()
        return [np.sort(sign * axes[axis]) for axis, sign in zip(self._order, self._signs, strict=True)]

    def nearest(self, point_mm: ArrayLike, grid: Grid) -> list[int]:
        """Return the upright index of the voxel that is nearest to a (slice, phase, read) point."""
        pairs = zip(self.axes_mm(grid), self.vectors(point_mm), strict=True)
        return [int(abs(axis - at).argmin()) for axis, at in pairs]

    def planes(self, grid: Grid) -> list[Plane]:
        """Return the planes in which the image is more than one voxel wide. A 2D scan has only one."""
        shape = np.take(grid.shape, self._order)
        return [plane for plane in PLANES if min(shape[plane.rows], shape[plane.columns]) > 1] or [PLANES[-1]]
