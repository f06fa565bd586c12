"""Whether the cones and the iNAVs show the same body. A wrong trajectory can agree with itself, but not with them."""

from collections.abc import Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.motion.heart import distance_from

VOXEL_MM = 8.0
"""The scale of the edges that are compared, unless an image's own voxels are larger. It is a judgement: coarse enough
for an iNAV to resolve, and fine enough to leave out the broad contrast, which fat alters.
"""
MIDDLE_MM = 100.0
"""The standard deviation of a Gaussian weight about the centre of the field of view. It is a judgement: it must cover
the heart, and play down the periphery, where the iNAVs have more aliasing.
"""
TURNS_DEGREES = range(10, 360, 10)
"""The rotations that are tried as a start. The nearest is at most 5 degrees off, which moves an edge at `MIDDLE_MM` by
about `VOXEL_MM`, and so is within reach of Gauss-Newton.
"""
SCALES = 0.5, 0.65, 0.8, 0.9, 1.1, 1.25, 1.5, 2.0
"""The scale errors that are tried as a start, up to the factor of 2 of a wrong unit. They lie closest near 1."""
STEPS = 6
"""The steps of Gauss-Newton from a start. It is a judgement: the result only has to show a mismatch and its size."""


class Likeness(NamedTuple):
    """How well the edges of two images agree, before and after a linear registration."""

    correlation: float
    """The normalised correlation of the images as they are."""
    best_correlation: float
    """The normalised correlation after the registration."""
    matrix: RealArray
    """[3, 3] the linear map M for which the cones' image at `M r` best matches the iNAV at r."""
    displacement_mm: float
    """The root mean square of `|M r - r|`, weighted by the energy of the iNAV's edges."""


def likeness(image: RealArray, grid: Grid, inav: RealArray, inav_grid: Grid) -> Likeness:
    """Compare two magnitude images [slice, phase, read] with a common centre, and register them by a linear map.

    Gauss-Newton starts both from the identity and from the best of the common mistakes in a trajectory.
    """
    voxel_mm = max(VOXEL_MM, grid.voxel_mm.min(), inav_grid.voxel_mm.min())
    common = Grid(grid.shape, tuple(np.minimum(grid.fov_mm, inav_grid.fov_mm))).coarsened(voxel_mm)
    places_mm = np.reshape(np.meshgrid(*common.axes_mm(), indexing="ij"), (3, -1))
    outlines = _band_passed(image, grid, voxel_mm)
    wanted = _sampled(_band_passed(inav, inav_grid, voxel_mm), inav_grid, places_mm)
    wanted = wanted / (np.linalg.norm(wanted) or 1)
    slopes = [ndimage.correlate1d(outlines, [-0.5, 0, 0.5], axis) / size for axis, size in enumerate(grid.voxel_mm)]

    def correlation(matrix: RealArray) -> float:
        found = _sampled(outlines, grid, matrix @ places_mm)
        return float(found @ wanted / (np.linalg.norm(found) or 1))

    def gauss_newton(matrix: RealArray) -> RealArray:
        for _ in range(STEPS):
            found, *rates = (_sampled(each, grid, matrix @ places_mm) for each in (outlines, *slopes))
            design = np.array([wanted, *(rate * place for rate in rates for place in places_mm)])
            matrix = matrix - np.linalg.lstsq(design.T, found, rcond=1e-6)[0][1:].reshape(3, 3)
        return matrix

    start = max(_common_mistakes(), key=correlation)
    best = max(np.eye(3), gauss_newton(np.eye(3)), start, gauss_newton(start), key=correlation)
    squares = np.square((best - np.eye(3)) @ places_mm).sum(axis=0)
    return Likeness(correlation(np.eye(3)), correlation(best), best, float(np.sqrt(squares @ wanted**2)))


def _common_mistakes() -> Iterator[RealArray]:
    """Yield the maps [3, 3] of swapped or reversed axes, of rotations about the slice axis, and of wrong scales."""
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        yield np.eye(3)[list(order)] * signs
    yield from Rotation.from_rotvec(np.outer(TURNS_DEGREES, [1, 0, 0]), degrees=True).as_matrix()
    for scale in SCALES:
        yield from (np.diag(each) for each in ([scale] * 3, [scale, 1, 1], [1, scale, scale]))


def _band_passed(image: RealArray, grid: Grid, voxel_mm: float) -> RealArray:
    """Return the image's edges at the scale `voxel_mm`, as a difference of Gaussians, weighted toward the centre."""
    # The voxels have already blurred it by about half their size.
    widths = (np.sqrt(np.maximum((mm / grid.voxel_mm) ** 2 - 0.25, 0)) for mm in (voxel_mm / 2, voxel_mm))
    fine, broad = (ndimage.gaussian_filter(image / (image.max() or 1), each) for each in widths)
    return np.asarray((fine - broad) * np.exp(-((distance_from((0, 0, 0), grid.axes_mm()) / MIDDLE_MM) ** 2) / 2))


def _sampled(volume: RealArray, grid: Grid, places_mm: RealArray) -> RealArray:
    """Interpolate `volume` linearly at `places_mm` [3, point]. It is zero outside."""
    indices = places_mm / grid.voxel_mm[:, None] + np.array(grid.shape)[:, None] // 2
    return np.asarray(ndimage.map_coordinates(volume, indices, order=1, mode="grid-constant"))
