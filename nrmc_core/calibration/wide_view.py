"""Coarse images over more than the field of view, which show signal from outside it, such as the arms'."""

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
"""The largest extent that is imaged, in fields of view. It is a judgement: it must hold the arms, while the densely
sampled part of k-space, which alone can separate them from the body, shrinks as it grows.
"""
LATTICE_COHERENCE = 0.6
"""The mean of `cos(2 pi k)`, with k in cycles per field of view, above which an axis counts as Cartesian. That mean is
1 on the lattice and about 0 off it, and the limit is a judgement between the two.
"""
AIR_BRIGHTNESS = 0.2
"""The brightness, relative to the root mean square within the field of view, well below which a voxel is taken for air.
It is a judgement: above streaks and noise, and below dim tissue.
"""
ITERATIONS = 10
"""The steps of conjugate gradients in the main solve. It is a judgement: enough to unfold the outside from the body,
and few enough that the gaps in k-space do not fill with noise.
"""


def widened(grid: Grid, extents: RealArray | float, voxel_mm: float) -> Grid:
    """Return a grid of about `voxel_mm` over `extents` fields of view, along each axis that has several voxels."""
    voxels_mm = grid.coarsened(voxel_mm).voxel_mm
    shape = np.ceil(np.where(np.equal(grid.shape, 1), 1, extents) * grid.fov_mm / voxels_mm - 1e-6).astype(int)
    return Grid(tuple(shape), tuple(shape * voxels_mm))


def widest(readouts: Iterable[Readouts], grid: Grid) -> RealArray:
    """Return the extent [3] that the trajectory can resolve along each axis, in fields of view.

    It is 1 along a Cartesian axis, such as a stack's partitions, where what lies outside is aliased for good.
    """
    cells = np.concatenate([part.trajectory_per_mm[:: part.sample_count // 256 | 1] for part in readouts])
    cells = cells * grid.fov_mm
    off_centre = abs(cells) > 0.5
    regularity = (np.cos(2 * np.pi * cells) * off_centre).sum(axis=0) / off_centre.sum(axis=0).clip(1)
    return np.where(regularity > LATTICE_COHERENCE, 1, WIDEST)


def centre_of(readouts: Iterable[Readouts], grid: Grid) -> Readouts:
    """Join the samples that lie within the ellipsoid inscribed in the k-space of `grid`."""
    return Readouts.join([part.within(grid, ellipsoid=True) for part in readouts])


def beyond(wide: Grid, grid: Grid, margin: float = 0) -> RealArray:
    """Return the share of each voxel of `wide` [slice, phase, read] that is outside `grid` and a `margin` of voxels."""
    axes = zip(wide.axes_mm(), grid.fov_mm, wide.voxel_mm, strict=True)
    z, y, x = np.ix_(*(np.clip((fov / 2 - abs(axis)) / size + margin + 0.5, 0, 1) for axis, fov, size in axes))
    return np.asarray(1 - z * y * x, np.float32)


class WideView:
    """Coil images on a `wide` grid, which reaches beyond the scan's own `grid`."""

    def __init__(self, centre: Readouts, grid: Grid, wide: Grid, noise: ComplexArray | None, coils: int) -> None:
        """`centre` is the scan's `centre_of`, and is compressed to so many virtual `coils`."""
        self._grid, self._wide = grid, wide
        self.coils = fit_virtual_coils([centre], noise, coils)
        self._solver = CoilImages(self.coils.apply(centre).data, centre.cycles_per_voxel(wide), wide.shape)

    @cached_property
    def images(self) -> ComplexArray:
        """The images [coil, slice, phase, read], by reweighted least squares.

        The samples are too few for so many voxels, so a second solve is held to where the first found signal.
        """
        brightness = self._brightness(self._solver.solve(ITERATIONS // 2, 1 - beyond(self._wide, self._grid) / 2))
        return self._solver.solve(ITERATIONS, np.clip(brightness / AIR_BRIGHTNESS, 0, 1) ** 2)

    @property
    def brightness(self) -> RealArray:
        """The smoothed root sum of squares [slice, phase, read], over its root mean square in the field of view."""
        return self._brightness(self.images)

    def tissue_outside(self, margin: float) -> Mask:
        """Return a mask of the tissue that lies wholly beyond the field of view and a `margin` of voxels."""
        return (self._brightness(self.images, blur=0) > 2 * AIR_BRIGHTNESS) & (
            beyond(self._wide, self._grid, margin) == 1
        )

    def images_within(self, margin: float) -> ComplexArray:
        """Return the coil images that fit best if all signal lies within the field of view and a `margin` of voxels."""
        return self._solver.solve(3 * ITERATIONS // 2, 1 - beyond(self._wide, self._grid, margin))

    def sampled(self, images: ComplexArray, readouts: Readouts) -> ComplexArray:
        """Return the k-space [coil, sample] that the `images` predict at the trajectory of `readouts`."""
        nufft = Nufft(self._wide.shape, readouts.cycles_per_voxel(self._wide))
        return np.stack([nufft.forward(image) for image in images])

    def _brightness(self, images: ComplexArray, blur: float = 0.7) -> RealArray:
        smooth = np.sqrt(ndimage.gaussian_filter((abs(images) ** 2).sum(axis=0), blur))
        relative: RealArray = smooth / np.sqrt(np.mean(smooth[beyond(self._wide, self._grid) == 0] ** 2))
        return relative
