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
"""Along the longest axis, whatever the field of view claims to be."""
BROAD_PHASE_MM = 15.0
BLUR_VOXELS = 0.7
SMALLEST_NORM = np.float32(1e-18)


def calibration_grid(grid: Grid, resolution_mm: float) -> Grid:
    return grid.coarsened(min(resolution_mm, max(grid.fov_mm) / FEWEST_CELLS))


def estimate_coil_maps(
    readouts: list[Readouts], grid: Grid, resolution_mm: float, place: Place = backend.to_host,
    spare_tissue_phase: bool = False,
) -> ComplexArray:  # fmt: skip
    """[coil, slice, phase, read] of unit norm, on the host and on the `calibration_grid`.

    The maps take up the image's smooth phase. With `spare_tissue_phase` they take only its broad part: that of fat
    moves with the breath, and maps stay where they are.
    """
    coarse = calibration_grid(grid, resolution_mm)
    centre = Readouts.join([part.within(coarse, ellipsoid=True) for part in readouts])
    images = CoilImages(centre.data, centre.cycles_per_voxel(coarse), coarse.shape, place).solve(8)
    maps = maps_from(images)
    if spare_tissue_phase:
        broad = backend.to_host(blurred(images / abs(images).max(), BROAD_PHASE_MM / coarse.voxel_mm))
        maps *= np.exp(1j * np.angle((maps.conj() * broad).sum(axis=0)))
    return maps


def maps_from(coil_images: ComplexArray) -> ComplexArray:
    """Of unit norm, on the host, and on the matrix of `coil_images` [coil, slice, phase, read]."""
    images = _tapered(coil_images)
    maps = blurred(images * _norm(images), BLUR_VOXELS)
    covariance = blurred(images[:, None] * images.conj(), BLUR_VOXELS)
    for _ in range(4):  # power iteration keeps the phase of its start, which is smooth
        maps = (covariance * (maps / _norm(maps))).sum(axis=1)
    return backend.to_host(maps / _norm(maps))


def maps_on(coil_maps: ComplexArray, shape: Shape) -> ComplexArray:
    """Maps on another matrix: of unit norm, and coil-last in memory, which is how the SENSE kernels read them."""
    xp = backend.namespace(coil_maps)
    maps = xp.moveaxis(coil_maps, 0, -1).astype(np.complex64)
    for axis in (2, 1, 0):
        if maps.shape[axis] != shape[axis]:
            maps = apply_along_axis(cubic_matrix(maps.shape[axis], shape[axis]), maps, axis)
    maps = xp.ascontiguousarray(maps)
    for plane in maps.view(np.float32):  # The whole would need as much memory again.
        plane *= 1 / xp.maximum(xp.sqrt(backend.row_dots(plane, plane)), SMALLEST_NORM)[..., None]
    return xp.moveaxis(maps, -1, 0)


def _tapered(images: ComplexArray) -> ComplexArray:
    """Against ringing."""
    shape, axes = images.shape[1:], (1, 2, 3)
    radius = np.sqrt(sum(k**2 for k in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)))
    taper = backend.to_device_of(images, np.cos(np.pi * np.minimum(radius, 0.5)).astype(np.float32))
    images = backend.fft(backend.fft(images, axes) * taper, axes, inverse=True)
    return images / abs(images).max()


def _norm(maps: ComplexArray) -> RealArray:
    xp = backend.namespace(maps)
    return xp.maximum(xp.sqrt((maps.real**2 + maps.imag**2).sum(axis=0)), SMALLEST_NORM)
