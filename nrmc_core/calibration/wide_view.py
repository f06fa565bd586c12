"""Coarse images over more than the field of view, which show where the signal comes from."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.calibration.coil_images import CoilImages
from nrmc_core.calibration.coils import fit_virtual_coils
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.operators.nufft import Nufft

WIDEST = 2.0
"""In fields of view."""
ON_LATTICE = 0.6
FAINT = 0.2
"""Of the typical brightness within the field of view: much less is taken for air."""
ITERATIONS = 10


def widened(grid: Grid, extents: RealArray | float, voxel_mm: float) -> Grid:
    """Over `extents` fields of view along each axis that has more than one voxel."""
    voxels_mm = grid.coarsened(voxel_mm).voxel_mm
    shape = np.ceil(np.where(np.equal(grid.shape, 1), 1, extents) * grid.fov_mm / voxels_mm - 1e-6).astype(int)
    return Grid(tuple(shape), tuple(shape * voxels_mm))


def widest(readouts: Iterable[Readouts], grid: Grid) -> RealArray:
    """[3] in fields of view. Along a stack's partitions it is 1: there, what lies outside is folded in for good."""
    cells = np.concatenate([part.trajectory_per_mm[:: part.sample_count // 256 | 1] for part in readouts])
    cells = cells * grid.fov_mm
    off_centre = abs(cells) > 0.5
    regularity = (np.cos(2 * np.pi * cells) * off_centre).sum(axis=0) / off_centre.sum(axis=0).clip(1)
    return np.where(regularity > ON_LATTICE, 1, WIDEST)


def centre_of(readouts: Iterable[Readouts], grid: Grid) -> Readouts:
    return Readouts.join([part.within(grid, ellipsoid=True) for part in readouts])


def beyond(wide: Grid, grid: Grid, margin: float = 0) -> RealArray:
    """[slice, phase, read] on the `wide` one: each voxel's share outside the `grid` and a `margin` of voxels."""
    axes = zip(wide.axes_mm(), grid.fov_mm, wide.voxel_mm, strict=True)
    z, y, x = np.ix_(*(np.clip((fov / 2 - abs(axis)) / size + margin + 0.5, 0, 1) for axis, fov, size in axes))
    return np.asarray(1 - z * y * x, np.float32)


class WideView:
    def __init__(self, centre: Readouts, grid: Grid, wide: Grid, noise: ComplexArray | None, coils: int) -> None:
        """Of the `centre_of` a scan on `grid`, in so many virtual `coils`."""
        self._grid, self._wide = grid, wide
        self.coils = fit_virtual_coils([centre], noise, coils)
        self._solver = CoilImages(self.coils.apply(centre).data, centre.cycles_per_voxel(wide), wide.shape)

    @cached_property
    def images(self) -> ComplexArray:
        """[coil, slice, phase, read]. The samples are few, so a second solve is held to where the first found any."""
        brightness = self._brightness(self._solver.solve(ITERATIONS // 2, 1 - beyond(self._wide, self._grid) / 2))
        return self._solver.solve(ITERATIONS, np.clip(brightness / FAINT, 0, 1) ** 2)

    @property
    def brightness(self) -> RealArray:
        """[slice, phase, read] smoothed, and relative to what is typical within the field of view."""
        return self._brightness(self.images)

    def tissue_outside(self, margin: float) -> Mask:
        """[slice, phase, read] what is not air, wholly beyond the field of view and a `margin` of voxels."""
        return (self._brightness(self.images, blur=0) > 2 * FAINT) & (beyond(self._wide, self._grid, margin) == 1)

    def images_within(self, margin: float) -> ComplexArray:
        """The best that the field of view can do alone."""
        return self._solver.solve(3 * ITERATIONS // 2, 1 - beyond(self._wide, self._grid, margin))

    def sampled(self, images: ComplexArray, readouts: Readouts) -> ComplexArray:
        """[coil, sample]"""
        nufft = Nufft(self._wide.shape, readouts.cycles_per_voxel(self._wide))
        return np.stack([nufft.forward(image) for image in images])

    def _brightness(self, images: ComplexArray, blur: float = 0.7) -> RealArray:
        smooth = np.sqrt(ndimage.gaussian_filter((abs(images) ** 2).sum(axis=0), blur))
        relative: RealArray = smooth / np.sqrt(np.mean(smooth[beyond(self._wide, self._grid) == 0] ** 2))
        return relative
