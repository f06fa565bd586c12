"""Arms and whatever else lies outside the field of view: imaged on a wider grid, and taken from the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.calibration.coil_maps import maps_from, maps_on
from nrmc_core.calibration.density import density_weights
from nrmc_core.calibration.wide_view import WIDEST, WideView, beyond, centre_of, widened
from nrmc_core.centre.beats import BeatAnalysis
from nrmc_core.encoding.correction import Correction
from nrmc_core.journal import Journal
from nrmc_core.operators import Sense
from nrmc_core.operators.cpu.simd import LANES
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.options import AUTO
from nrmc_core.scan import Grid, Readouts, ScanSetup
from nrmc_core.settings import CorrectionOptions
from nrmc_core.solvers import conjugate_gradient

SEARCH_VOXELS = 10
"""Across the field of view's longest side."""
SEARCH_COILS = 4
MAP_VOXEL_MM = 10.0
ENOUGH_BEATS = 200
"""For the search and the maps. A longer scan oversamples so coarse a k-space many times."""
VOXEL_MM = 3.0
"""Finer detail outside holds little signal, and is left."""
ITERATIONS = 5
SHELLS = 8
TOLERANCE = 1e-2
HELD_OUT_EVERY = 7
WORTHWHILE = 0.7
"""The wider grid must cut the held-out error to this share."""


def outside_anatomy_for(setup: ScanSetup, options: CorrectionOptions, _: BeatAnalysis) -> Correction | None:
    extent = options.anatomy_extent
    wanted = options.scanner_corrections if extent == AUTO else extent > 1
    return OutsideAnatomy(setup.noise, None if extent == AUTO else extent) if wanted else None


class OutsideAnatomy(Correction):
    def __init__(self, noise: ComplexArray | None, given_extent: float | None) -> None:
        self._noise, self._given_extent = noise, given_extent

    def correct_readouts(self, imaging: Mapping[int, Readouts], grid: Grid, journal: Journal) -> Mapping[int, Readouts]:
        some = list(imaging.values())[:: max(len(imaging) // ENOUGH_BEATS, 1)]
        extents = self._given_extent or find_extents(some, grid, self._noise)
        if np.max(extents) == 1:
            journal.infer("outside_signal", 0.0)
            return imaging
        coarse = widened(grid, extents, MAP_VOXEL_MM)
        view = WideView(centre_of(some, coarse), grid, coarse, self._noise, LANES)
        wide = Grid(tuple(np.rint(coarse.fov_mm / grid.coarsened(VOXEL_MM).voxel_mm).astype(int)), coarse.fov_mm)
        signal, share = _outside_signal(view, centre_of(imaging.values(), wide), grid, wide)
        journal.infer("outside_signal", round(share, 3))
        signal, start = view.coils.unmixing.astype(np.complex64) @ signal, 0
        corrected = {}
        for beat, part in imaging.items():
            samples = np.flatnonzero(part.in_kspace_of(wide, ellipsoid=True))
            corrected[beat] = replace(part, data=part.data.copy(order="K"))
            corrected[beat].data[:, samples] -= signal[:, start : start + len(samples)]
            start += len(samples)
        return corrected


def _outside_signal(view: WideView, centre: Readouts, grid: Grid, wide: Grid) -> tuple[ComplexArray, float]:
    """[virtual coil, sample] and its share of all signal.

    The samples suffice only for the field of view, so it is the coils that tell the outside from the inside.
    """
    trajectory, outside = centre.cycles_per_voxel(wide), beyond(wide, grid)
    weights = density_weights(tuple(np.rint(grid.fov_mm / wide.voxel_mm).astype(int).tolist()), trajectory)
    sense, roots = Sense(maps_on(maps_from(view.images), wide.shape), trajectory, weights, TOLERANCE), np.sqrt(weights)
    tissue = ndimage.gaussian_filter(view.tissue_outside(margin=0).astype(np.float32), 0.7)
    support = np.maximum(resample_smooth(4 * tissue - 0.3, wide.shape).clip(0, 1), 1 - outside)
    data, fitted = view.coils.apply(centre).data * roots, np.repeat(~_held_out(centre), centre.lengths)

    def projected(values: ComplexArray) -> ComplexArray:
        return support * sense.adjoint(values * fitted)

    image = support * conjugate_gradient(lambda x: projected(sense.forward(support * x)), projected(data), ITERATIONS)
    signal = sense.forward(image * outside)
    # Fine detail outside is mostly the blur of what breathes inside. Each radius keeps what held-out readouts show.
    radii = np.linalg.norm(trajectory, axis=1) * 2 * SHELLS
    found, left = signal[:, ~fitted], (data - sense.forward(image * (1 - outside)))[:, ~fitted]
    shown, expected = (
        np.bincount(radii[~fitted].astype(int), (found.conj() * each).real.sum(axis=0)) for each in (left, found)
    )
    shares = np.interp(radii, np.arange(len(shown)) + 0.5, (shown / expected.clip(1e-30)).clip(0, 1))
    return signal * (shares / roots).astype(np.float32), float(np.linalg.norm(image * outside) / np.linalg.norm(image))


def _held_out(readouts: Readouts) -> Mask:
    return np.arange(len(readouts.lengths)) % HELD_OUT_EVERY == 0


def find_extents(imaging: list[Readouts], grid: Grid, noise: ComplexArray | None) -> RealArray:
    """[3] the width that holds all signal, in fields of view; ones unless held-out readouts bear out more."""
    wide = widened(grid, WIDEST, max(grid.fov_mm) / SEARCH_VOXELS)
    centre = centre_of(imaging, wide)
    kept_out = _held_out(centre)
    fitted, held_out = centre.select_readouts(~kept_out), centre.select_readouts(kept_out)
    if len(fitted.trajectory_per_mm) < np.prod(wide.shape) / 2 or not (fitted.data.any() and held_out.data.any()):
        return np.ones(3)
    view = WideView(fitted, grid, wide, noise, SEARCH_COILS)
    occupied = np.argwhere(view.tissue_outside(margin=0.5))
    if not len(occupied):
        return np.ones(3)
    data = view.coils.apply(held_out).data
    narrow, wider = (
        np.sum(abs(view.sampled(each, held_out) - data) ** 2) for each in (view.images_within(1), view.images)
    )
    reach_mm = (abs(occupied - np.array(wide.shape) // 2).max(axis=0) + 1) * wide.voxel_mm
    return np.clip(2 * reach_mm / grid.fov_mm, 1, WIDEST) if wider < WORTHWHILE * narrow else np.ones(3)
