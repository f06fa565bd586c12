"""Coil maps from the centre of the scan's own k-space: local eigenvectors of coarse coil images."""

import numpy as np
from scipy import ndimage

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray, Shape
from nrmc_core.calibration.density import density_weights
from nrmc_core.operators.nufft import Nufft
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.scan import Grid, Readouts
from nrmc_core.solvers.cg import conjugate_gradient
from nrmc_core.threads import parallel_map

FEWEST_CELLS = 16
"""Along the longest axis, whatever the field of view claims to be."""


def estimate_coil_maps(readouts: list[Readouts], grid: Grid, resolution_mm: float) -> ComplexArray:
    """[coil, slice, phase, read] of unit norm, on a coarse matrix over the field of view of `grid`.

    The maps take up the image's smooth phase.
    """
    coarse = grid.coarsened(min(resolution_mm, max(grid.fov_mm) / FEWEST_CELLS))
    images = _coil_images(Readouts.join([part.within(coarse, ellipsoid=True) for part in readouts]), coarse)
    maps = _smoothed(images * np.linalg.norm(images, axis=0))
    covariance = _smoothed(images[:, None] * images.conj())
    for _ in range(4):  # power iteration keeps the phase of its start, which is smooth
        maps = np.einsum("ij...,j...->i...", covariance, _normalised(maps))
    return _normalised(maps)


def maps_on(coil_maps: ComplexArray, shape: Shape) -> ComplexArray:
    """Maps on another matrix: of unit norm, and coil-last in memory, which is how the SENSE kernels read them."""
    xp = backend.namespace(coil_maps)
    maps = xp.empty((*shape, len(coil_maps)), np.complex64)
    for plane, finer in enumerate(xp.moveaxis(resample_smooth(coil_maps, (shape[0], *coil_maps.shape[2:])), 1, 0)):
        maps[plane] = xp.moveaxis(_normalised(resample_smooth(finer, shape[1:])), 0, -1)
    return xp.moveaxis(maps, -1, 0)


def _coil_images(readouts: Readouts, grid: Grid) -> ComplexArray:
    """Least-squares images, tapered against ringing. The normal operator is a convolution on a doubled grid."""
    trajectory = readouts.cycles_per_voxel(grid)
    weights = density_weights(grid.shape, trajectory)
    doubled = tuple(2 * n if n > 1 else 1 for n in grid.shape)
    spread = Nufft(doubled, trajectory, threads=1).adjoint(weights)
    response = backend.fft(np.fft.ifftshift(spread)).real / np.float32(spread.size)
    inside, axes = (slice(None), *(slice(n) for n in grid.shape)), (1, 2, 3)

    def normal(images: ComplexArray) -> ComplexArray:
        padded = np.zeros((len(images), *doubled), np.complex64)
        padded[inside] = images
        spectrum = backend.fft(padded, axes, overwrite=True)
        spectrum *= response
        return backend.fft(spectrum, axes, inverse=True, overwrite=True)[inside] + 1e-3 * images

    # One thread a coil, since FINUFFT's own threads add up in an order that changes from run to run.
    gridded = parallel_map(lambda coil: Nufft(grid.shape, trajectory, threads=1).adjoint(coil * weights), readouts.data)
    images = conjugate_gradient(normal, np.stack(gridded), 8)
    radius = np.sqrt(sum(k**2 for k in np.meshgrid(*map(np.fft.fftfreq, grid.shape), indexing="ij", sparse=True)))
    taper = np.cos(np.pi * np.minimum(radius, 0.5)).astype(np.float32)
    images = backend.fft(backend.fft(images, axes) * taper, axes, inverse=True)
    return images / abs(images).max()


def _smoothed(array: ComplexArray) -> ComplexArray:
    return ndimage.gaussian_filter(array, 0.7, axes=(-3, -2, -1), mode="nearest", truncate=3)


def _normalised(maps: ComplexArray) -> ComplexArray:
    xp = backend.namespace(maps)
    return maps / xp.maximum(xp.sqrt((maps.real**2 + maps.imag**2).sum(axis=0)), np.float32(1e-18))
