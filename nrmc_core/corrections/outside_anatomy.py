"""Arms and whatever else lies outside the field of view: imaged on a wider grid, and taken from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.calibration.coil_maps import maps_from, maps_on
from nrmc_core.calibration.density import density_weights
from nrmc_core.calibration.wide_view import WIDEST, WideView, beyond, centre_of, widened, widest
from nrmc_core.data.scan import Grid, Readouts, Scan
from nrmc_core.data.thinning import MOST_SAMPLES, batches, with_fewer_readouts
from nrmc_core.operators import Sense
from nrmc_core.operators.cpu.simd import LANES
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import predicts_better
from nrmc_core.runtime.threads import parallel_map
from nrmc_core.settings import CorrectionOptions
from nrmc_core.solvers import conjugate_gradient

SEARCH_VOXELS, SEARCH_COILS = 10, 4
"""The search uses so many voxels across the field of view's longest side, and so many virtual coils. Both are
judgements of the least that shows an arm."""
MAP_VOXEL_MM = 10.0
"""The resolution of the coil maps on the wider grid. It is a judgement, like that of the iNAVs' maps."""
ENOUGH_BEATS = 200
"""The beats that the search and the maps use. It is a judgement: they oversample so coarse a k-space many times."""
VOXEL_MM = 3.0
"""The resolution of the anatomy outside. It is a judgement: finer detail there holds little signal, and is left."""
ITERATIONS = 5
"""The steps of CG-SENSE. It is a judgement: the wider grid is undersampled, so stopping early regularises it."""
SHELLS = 8
"""The shells of k-space that each get a weight of their own. It is a judgement, since the weights vary smoothly."""
TOLERANCE = 1e-2
"""The NUFFT's relative error, as in the pipeline's default."""
HELD_OUT_EVERY = 7
"""One readout in so many is held out, as in the analysis of the centre of k-space."""


@dataclass(frozen=True)
class OutsideAnatomy:
    """An image of what lies outside. It is taken to be still, so it also gives the signal of beats that it has not
    seen.
    """

    grid: Grid
    image: ComplexArray
    """On that wider `grid`, and zero within the field of view."""
    maps: ComplexArray
    """[virtual coil, slice, phase, read] on any matrix."""
    unmixing: ComplexArray
    """[coil, virtual coil]"""
    trusts: RealArray
    """[shell] the factor on its signal that best fits the held-out readouts."""
    share: float
    """Its norm, as a share of the whole image's."""

    def removed_from(self, imaging: Mapping[int, Readouts]) -> dict[int, Readouts]:
        """Return the readouts, by beat, less the signal that this anatomy gives them."""
        parts, maps = list(imaging.values()), maps_on(self.maps, self.grid.shape)
        counts = np.array([part.sample_count for part in parts])
        groups = batches(counts) if counts.sum() > MOST_SAMPLES else [np.arange(len(parts))]
        corrected = (part for rows in groups for part in self._subtracted_from([parts[row] for row in rows], maps))
        return dict(zip(imaging, corrected, strict=True))

    def _subtracted_from(self, parts: list[Readouts], maps: ComplexArray) -> list[Readouts]:
        inside = parallel_map(lambda part: np.flatnonzero(part.in_kspace_of(self.grid, ellipsoid=True)), parts)
        cycles = np.concatenate(
            parallel_map(lambda n: parts[n].cycles_per_voxel(self.grid)[inside[n]], range(len(parts)))
        )
        trusts = np.interp(_shells(cycles), np.arange(len(self.trusts)) + 0.5, self.trusts)
        signal = Sense(maps, cycles, trusts**2, TOLERANCE).forward(self.image)
        signals = np.split(signal.T, np.cumsum([len(samples) for samples in inside])[:-1])

        def corrected(n: int) -> Readouts:
            data = parts[n].data.copy(order="K")
            data.T[inside[n]] -= signals[n] @ self.unmixing.T
            return replace(parts[n], data=data)

        return parallel_map(corrected, range(len(parts)))


def find_outside_anatomy(
    imaging: Mapping[int, Readouts], scan: Scan, options: CorrectionOptions
) -> OutsideAnatomy | None:
    """Image what lies beyond the field of view, out to the given or the detected extent. None if nothing does."""
    grid, parts = scan.grid, list(with_fewer_readouts(imaging, scan.grid).values())
    some = parts[:: max(len(parts) // ENOUGH_BEATS, 1)]
    wanted = find_extents(some, grid, scan.noise) if options.anatomy_extent == AUTO else options.anatomy_extent
    extents = np.minimum(wanted, widest(some, grid))
    if np.max(extents) == 1:
        return None
    coarse = widened(grid, extents, MAP_VOXEL_MM)
    view = WideView(centre_of(some, coarse), grid, coarse, scan.noise, LANES)
    wide = Grid(tuple(np.rint(coarse.fov_mm / grid.coarsened(VOXEL_MM).voxel_mm).astype(int)), coarse.fov_mm)
    return _fit_outside(view, centre_of(parts, wide), grid, wide)


def _fit_outside(view: WideView, centre: Readouts, grid: Grid, wide: Grid) -> OutsideAnatomy:
    """Solve CG-SENSE on the `wide` grid. The samples suffice only for the field of view, so the coils unfold it."""
    trajectory, outside, maps = centre.cycles_per_voxel(wide), beyond(wide, grid), maps_from(view.images)
    weights = density_weights(tuple(np.rint(grid.fov_mm / wide.voxel_mm).astype(int).tolist()), trajectory)
    tissue = ndimage.gaussian_filter(view.tissue_outside(margin=0).astype(np.float32), 0.7)
    support = np.maximum(resample_smooth(4 * tissue - 0.3, wide.shape).clip(0, 1), 1 - outside)
    maps_on_grid, held_out = maps_on(maps, wide.shape), np.repeat(_held_out(centre), centre.lengths)

    def equation(samples: Mask) -> tuple[Sense, ComplexArray]:
        data = view.coils.apply(centre.select(samples)).data * np.sqrt(weights[samples])
        return Sense(maps_on_grid, trajectory[samples], weights[samples], TOLERANCE), data

    (sense, data), (unseen_sense, unseen) = equation(~held_out), equation(held_out)
    projection = support * sense.adjoint(data)
    image = support * conjugate_gradient(lambda x: support * sense.normal(support * x), projection, ITERATIONS)
    # Fine detail outside is mostly the blur of what breathes inside. Each radius keeps what held-out readouts show.
    found, left = unseen_sense.forward(image * outside), unseen - unseen_sense.forward(image * (1 - outside))
    shells = _shells(trajectory[held_out]).astype(int)
    shown, expected = (np.bincount(shells, (found.conj() * each).real.sum(axis=0)) for each in (left, found))
    trusts, share = (shown / expected.clip(1e-30)).clip(0, 1), np.linalg.norm(image * outside) / np.linalg.norm(image)
    return OutsideAnatomy(wide, image * outside, maps, view.coils.unmixing.astype(np.complex64), trusts, float(share))


def _shells(cycles: RealArray) -> RealArray:
    """Return each sample's radius in k-space, in shells."""
    radii: RealArray = np.sqrt(np.einsum("ij,ij->i", cycles, cycles))
    return radii * 2 * SHELLS


def _held_out(readouts: Readouts) -> Mask:
    return np.arange(len(readouts.lengths)) % HELD_OUT_EVERY == 0


def find_extents(imaging: list[Readouts], grid: Grid, noise: ComplexArray | None) -> RealArray:
    """Return the width [3] that holds all signal, in fields of view. It is 1 unless more passes the held-out test."""
    wide = widened(grid, widest(imaging, grid), max(grid.fov_mm) / SEARCH_VOXELS)
    centre = centre_of(imaging, wide)
    kept_out = _held_out(centre)
    fitted, held_out = centre.select_readouts(~kept_out), centre.select_readouts(kept_out)
    if fitted.sample_count < np.prod(wide.shape) / 2 or not (fitted.data.any() and held_out.data.any()):
        return np.ones(3)
    view = WideView(fitted, grid, wide, noise, SEARCH_COILS)
    occupied = np.argwhere(view.tissue_outside(margin=0.5))
    if not len(occupied):
        return np.ones(3)
    data = view.coils.apply(held_out).data
    readout = np.repeat(np.arange(len(held_out.lengths)), held_out.lengths)
    narrow, wider = (
        np.bincount(readout, np.sum(abs(view.sampled(each, held_out) - data) ** 2, axis=0)).astype(float)
        for each in (view.images_within(1), view.images)
    )
    reach_mm = (abs(occupied - np.array(wide.shape) // 2).max(axis=0) + 1) * wide.voxel_mm
    return np.clip(2 * reach_mm / grid.fov_mm, 1, WIDEST) if predicts_better(wider, narrow) else np.ones(3)
