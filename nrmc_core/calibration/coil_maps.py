"""Coil maps from the centre of the scan's own k-space: local eigenvectors of coarse coil images."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.calibration.coil_images import CoilImages
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.operators.resample import cubic_matrix
from nrmc_core.operators.separable import apply_along_axis, blurred
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Place

FEWEST_CELLS = 16
"""The fewest voxels of the calibration grid along its longest axis, whatever the field of view claims to be. It is a
judgement: the maps vary across the body, and need several voxels for each coil's width.
"""
BROAD_PHASE_MM = 15.0
"""The standard deviation of the Gaussian that separates the coils' phase from the tissue's. It is a judgement: wider
than a layer of fat, and narrower than the scale on which a coil's phase turns.
"""
BLUR_VOXELS = 0.7
"""The standard deviation of the window of the local covariance, in calibration voxels. It is a judgement: wide enough
that the nearest neighbours count, with about a third of the centre's weight, and narrow enough that the maps are
constant within it.
"""
CG_ITERATIONS = 8
"""The steps that solve for the coil images. It is a judgement: the density-weighted centre of k-space is well
conditioned, and later steps mostly fit noise in its gaps.
"""
POWER_ITERATIONS = 4
"""The steps toward the dominant eigenvector. Each multiplies the error by the ratio of the two largest eigenvalues,
which is small wherever there is signal, so a few are judged to do.
"""
SMALLEST_NORM = np.float32(1e-18)
"""The floor of a norm that is divided by. Its square is still a normal number in single precision."""


def calibration_grid(grid: Grid, resolution_mm: float) -> Grid:
    """Return the coarse grid on which the maps are estimated."""
    return grid.coarsened(min(resolution_mm, max(grid.fov_mm) / FEWEST_CELLS))


def estimate_coil_maps(
    readouts: list[Readouts], grid: Grid, resolution_mm: float, place: Place = backend.to_host,
    spare_tissue_phase: bool = False,
) -> ComplexArray:  # fmt: skip
    """Estimate maps [coil, slice, phase, read] of unit norm, on the host and on the `calibration_grid`.

    The maps take up the image's smooth phase. With `spare_tissue_phase` they take only its broad part, since the phase
    of fat moves with the breath, and maps stay where they are.
    """
    coarse = calibration_grid(grid, resolution_mm)
    centre = Readouts.join([part.within(coarse, ellipsoid=True) for part in readouts])
    images = CoilImages(centre.data, centre.cycles_per_voxel(coarse), coarse.shape, place).solve(CG_ITERATIONS)
    maps = maps_from(images)
    if spare_tissue_phase:
        broad = backend.to_host(blurred(images / abs(images).max(), BROAD_PHASE_MM / coarse.voxel_mm))
        maps *= np.exp(1j * np.angle((maps.conj() * broad).sum(axis=0)))
    return maps


def maps_from(coil_images: ComplexArray) -> ComplexArray:
    """Return coil maps of unit norm, on the host, from `coil_images` [coil, slice, phase, read].

    This is adaptive coil combination, or Walsh's method. A voxel's map is the dominant eigenvector of the covariance
    `sum_r w(r) x(r) x(r)^H` of the coils' values x in a Gaussian window w. An eigenvector's phase is arbitrary, but
    power iteration keeps that of its start, which here is the smooth phase of the blurred images.
    """
    images = _apodised(coil_images)
    maps = blurred(images * _root_sum_of_squares(images), BLUR_VOXELS)
    covariance = blurred(images[:, None] * images.conj(), BLUR_VOXELS)
    for _ in range(POWER_ITERATIONS):
        maps = (covariance * (maps / _root_sum_of_squares(maps))).sum(axis=1)
    return backend.to_host(maps / _root_sum_of_squares(maps))


def maps_on(coil_maps: ComplexArray, shape: Shape) -> ComplexArray:
    """Resample maps to `shape` by cubic splines, and normalise them to a root sum of squares of 1.

    The result is coil-last in memory, which is how the SENSE kernels read it.
    """
    xp = backend.namespace(coil_maps)
    maps = xp.moveaxis(coil_maps, 0, -1).astype(np.complex64)
    for axis in (2, 1, 0):
        if maps.shape[axis] != shape[axis]:
            maps = apply_along_axis(cubic_matrix(maps.shape[axis], shape[axis]), maps, axis)
    maps = xp.ascontiguousarray(maps)
    for plane in maps.view(np.float32):  # The whole would need as much memory again.
        plane *= 1 / xp.maximum(xp.sqrt(backend.row_dots(plane, plane)), SMALLEST_NORM)[..., None]
    return xp.moveaxis(maps, -1, 0)


def _apodised(images: ComplexArray) -> ComplexArray:
    """Suppress Gibbs ringing by the window `cos(pi |k|)`, with k in cycles per voxel, and scale to a peak of 1."""
    shape, axes = images.shape[1:], (1, 2, 3)
    radius = np.sqrt(sum(k**2 for k in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)))
    taper = backend.to_device_of(images, np.cos(np.pi * np.minimum(radius, 0.5)).astype(np.float32))
    images = backend.fft(backend.fft(images, axes) * taper, axes, inverse=True)
    return images / abs(images).max()


def _root_sum_of_squares(maps: ComplexArray) -> RealArray:
    xp = backend.namespace(maps)
    return xp.maximum(xp.sqrt((maps.real**2 + maps.imag**2).sum(axis=0)), SMALLEST_NORM)
