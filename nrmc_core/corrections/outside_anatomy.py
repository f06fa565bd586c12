"""Arms and whatever else lies outside the field of view: imaged coarsely on a wider grid, and taken from the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.calibration.wide_view import FAINT, WIDEST, WideView, centre_of, widened
from nrmc_core.encoding.correction import Correction
from nrmc_core.journal import Journal
from nrmc_core.options import AUTO
from nrmc_core.scan import Grid, Readouts, ScanSetup
from nrmc_core.settings import CorrectionOptions

SEARCH_VOXELS = 10
"""Across the field of view's longest side."""
SEARCH_COILS, COILS = 4, 8
VOXEL_MM = 5.5
"""So fine that what is left does not reach the coarse grid on which the motion is judged."""
HELD_OUT_EVERY = 7
WORTHWHILE = 0.7
"""The wider grid must cut the held-out error to this share."""


def outside_anatomy_for(setup: ScanSetup, options: CorrectionOptions) -> Correction | None:
    extent = options.anatomy_extent
    wanted = options.scanner_corrections if extent == AUTO else extent > 1
    return OutsideAnatomy(setup.noise, None if extent == AUTO else extent) if wanted else None


class OutsideAnatomy(Correction):
    def __init__(self, noise: ComplexArray | None, given_extent: float | None) -> None:
        self._noise, self._given_extent = noise, given_extent

    def correct_readouts(self, imaging: Mapping[int, Readouts], grid: Grid, journal: Journal) -> Mapping[int, Readouts]:
        extents = self._given_extent or find_extents(imaging, grid, self._noise)
        if np.max(extents) == 1:
            journal.infer("outside_signal", 0.0)
            return imaging
        wide = widened(grid, extents, VOXEL_MM)
        centre = centre_of(imaging.values(), wide)
        view = WideView(centre, grid, wide, self._noise, COILS)
        outside = view.images * view.beyond()
        journal.infer("outside_signal", round(float(np.linalg.norm(outside) / np.linalg.norm(view.images)), 3))
        signal, start = view.coils.unmixing.astype(np.complex64) @ view.sampled(outside, centre), 0
        corrected = {}
        for beat, part in imaging.items():
            samples = np.flatnonzero(part.in_kspace_of(wide, ellipsoid=True))
            corrected[beat] = replace(part, data=part.data.copy(order="K"))
            corrected[beat].data[:, samples] -= signal[:, start : start + len(samples)]
            start += len(samples)
        return corrected


def find_extents(imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None) -> RealArray:
    """[3] the width that holds all signal, in fields of view; ones unless held-out readouts bear out more."""
    wide = widened(grid, WIDEST, max(grid.fov_mm) / SEARCH_VOXELS)
    centre = centre_of(imaging.values(), wide)
    kept_out = np.arange(len(centre.lengths)) % HELD_OUT_EVERY == 0
    fitted, held_out = centre.select_readouts(~kept_out), centre.select_readouts(kept_out)
    if len(fitted.trajectory_per_mm) < np.prod(wide.shape) / 2 or not (fitted.data.any() and held_out.data.any()):
        return np.ones(3)
    view = WideView(fitted, grid, wide, noise, SEARCH_COILS)
    occupied = np.argwhere((view.brightness > FAINT) & (view.beyond(margin=1) == 1))
    if not len(occupied):
        return np.ones(3)
    data = view.coils.apply(held_out).data
    narrow, wider = (
        np.sum(abs(view.sampled(each, held_out) - data) ** 2) for each in (view.images_within(1), view.images)
    )
    reach_mm = (abs(occupied - np.array(wide.shape) // 2).max(axis=0) + 1) * wide.voxel_mm
    return np.clip(2 * reach_mm / grid.fov_mm, 1, WIDEST) if wider < WORTHWHILE * narrow else np.ones(3)
