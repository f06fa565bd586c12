"""Arms and whatever else lies outside the field of view: imaged coarsely on a wider grid, and taken from the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.calibration.coil_images import CoilImages
from nrmc_core.calibration.coils import VirtualCoils, fit_virtual_coils
from nrmc_core.encoding.correction import Correction
from nrmc_core.journal import Journal
from nrmc_core.operators.cpu.simd import LANES
from nrmc_core.operators.nufft import Nufft
from nrmc_core.options import AUTO
from nrmc_core.scan import Grid, Readouts, ScanSetup
from nrmc_core.settings import CorrectionOptions

WIDEST = 2.0
"""In fields of view."""
SEARCH_VOXELS = 10
"""Across the field of view's longest side."""
SEARCH_COILS = 4
VOXEL_MM = 5.5
"""So fine that what is left does not reach the coarse grid on which the motion is judged."""
HELD_OUT_EVERY = 7
WORTHWHILE = 0.7
"""The wider grid must cut the held-out error to this share."""
FAINT = 0.1
"""Of the body's typical brightness: less is taken for air."""
ITERATIONS = 10


def outside_anatomy(setup: ScanSetup, options: CorrectionOptions) -> Correction | None:
    extent = options.anatomy_extent
    wanted = options.scanner_corrections if extent == AUTO else extent > 1
    return OutsideAnatomy(setup.noise, None if extent == AUTO else extent) if wanted else None


class OutsideAnatomy(Correction):
    def __init__(self, noise: ComplexArray | None, given_extent: float | None) -> None:
        self._noise, self._given_extent = noise, given_extent

    def correct_readouts(self, imaging: Mapping[int, Readouts], grid: Grid, journal: Journal) -> Mapping[int, Readouts]:
        extents = _spanned(grid, self._given_extent) if self._given_extent else find_extents(imaging, grid, self._noise)
        if extents.max() == 1:
            journal.infer("outside_signal", 0.0)
            return imaging
        wide = _widened(grid, extents, VOXEL_MM)
        masks = {beat: part.in_kspace_of(wide, ellipsoid=True) for beat, part in imaging.items()}
        centre = Readouts.join([part.select(masks[beat]) for beat, part in imaging.items()])
        coils = fit_virtual_coils([centre], self._noise, LANES)
        images = _images(_imager(coils, centre, wide), _beyond(wide, grid))
        outside = images * _beyond(wide, grid)
        journal.infer("outside_signal", round(float(np.linalg.norm(outside) / np.linalg.norm(images)), 3))
        signal = coils.unmixing.astype(np.complex64) @ _sampled(outside, centre, wide)

        parts = np.split(signal, np.cumsum([mask.sum() for mask in masks.values()])[:-1], axis=1)
        corrected = {}
        for (beat, readouts), part in zip(imaging.items(), parts, strict=True):
            corrected[beat] = replace(readouts, data=readouts.data.copy(order="K"))
            corrected[beat].data[:, masks[beat]] -= part
        return corrected


def find_extents(imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None) -> RealArray:
    """[3] the width that holds all signal, in fields of view; ones unless held-out readouts bear out more."""
    wide = _widened(grid, _spanned(grid, WIDEST), max(grid.fov_mm) / SEARCH_VOXELS)
    centre = Readouts.join([part.within(wide, ellipsoid=True) for part in imaging.values()])
    kept_out = np.arange(len(centre.lengths)) % HELD_OUT_EVERY == 0
    fitted, held_out = centre.select_readouts(~kept_out), centre.select_readouts(kept_out)
    if len(fitted.trajectory_per_mm) < np.prod(wide.shape) / 2 or not (fitted.data.any() and held_out.data.any()):
        return np.ones(3)
    coils, beyond = fit_virtual_coils([fitted], noise, SEARCH_COILS), _beyond(wide, grid, margin=1)
    imager = _imager(coils, fitted, wide)
    candidates = imager.solve(2 * ITERATIONS, 1 - beyond), _images(imager, beyond)
    narrow, wider = (
        np.sum(abs(_sampled(each, held_out, wide) - coils.apply(held_out).data) ** 2) for each in candidates
    )
    brightness = _brightness(candidates[1], beyond)
    occupied = np.argwhere((brightness > 2 * FAINT) & (beyond == 1))
    if wider > WORTHWHILE * narrow or not len(occupied):
        return np.ones(3)
    reach_mm = (abs(occupied - np.array(wide.shape) // 2).max(axis=0) + 1) * wide.voxel_mm
    return np.minimum(np.maximum(2 * reach_mm / grid.fov_mm, 1), _spanned(grid, WIDEST))


def _spanned(grid: Grid, extent: float) -> RealArray:
    return np.where(np.equal(grid.shape, 1), 1.0, extent)


def _widened(grid: Grid, extents: RealArray, voxel_mm: float) -> Grid:
    voxels_mm = grid.coarsened(voxel_mm).voxel_mm
    shape = np.ceil(extents * grid.fov_mm / voxels_mm - 1e-6).astype(int)
    return Grid(tuple(shape), tuple(shape * voxels_mm))


def _beyond(wide: Grid, grid: Grid, margin: float = 0) -> RealArray:
    """[slice, phase, read] on the `wide` one: each voxel's share outside the `grid` and a `margin` of voxels."""
    axes = zip(wide.axes_mm(), grid.fov_mm, wide.voxel_mm, strict=True)
    z, y, x = np.ix_(*(np.clip((fov / 2 - abs(axis)) / size + margin + 0.5, 0, 1) for axis, fov, size in axes))
    return np.asarray(1 - z * y * x, np.float32)


def _imager(coils: VirtualCoils, readouts: Readouts, grid: Grid) -> CoilImages:
    return CoilImages(coils.apply(readouts).data, readouts.cycles_per_voxel(grid), grid.shape)


def _images(imager: CoilImages, beyond: RealArray) -> ComplexArray:
    """The samples are too few for the wide grid, so a second solve is held to where the first found anything."""
    brightness = _brightness(imager.solve(ITERATIONS // 2, 1 - beyond / 2), beyond)
    return imager.solve(ITERATIONS, np.clip(brightness / (2 * FAINT), 0, 1) ** 2)


def _brightness(images: ComplexArray, beyond: RealArray) -> RealArray:
    """Smoothed, and relative to what is typical within the field of view."""
    smooth = np.sqrt(ndimage.gaussian_filter((abs(images) ** 2).sum(axis=0), 0.7))
    relative: RealArray = smooth / np.sqrt(np.mean(smooth[beyond == 0] ** 2))
    return relative


def _sampled(images: ComplexArray, readouts: Readouts, grid: Grid) -> ComplexArray:
    nufft = Nufft(grid.shape, readouts.cycles_per_voxel(grid))
    return np.stack([nufft.forward(image) for image in images])
