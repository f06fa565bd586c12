"""From raw imaging readouts to virtual coils and their maps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.calibration.coil_maps import calibration_grid, estimate_coil_maps, maps_on
from nrmc_core.calibration.coils import VirtualCoils, fit_virtual_coils
from nrmc_core.data import thinning
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.errors import InputError
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Place
from nrmc_core.runtime.machine import release_freed_memory
from nrmc_core.settings import CalibrationOptions


class Calibration(NamedTuple):
    """The virtual coils and their sensitivities. All arrays are on the host."""

    coils: VirtualCoils
    coil_maps: ComplexArray
    """[virtual coil, slice, phase, read] of unit norm, on any matrix over the field of view."""
    shading: RealArray
    """[slice, phase, read] on any matrix: the factor that undoes the shading of those maps."""

    def converted(self, image: ComplexArray, earlier: "Calibration") -> ComplexArray:
        """An image that was solved with an `earlier` calibration, in this one's scale, shading and phase."""
        mixing = (self.coils.matrix @ earlier.coils.unmixing).astype(np.complex64)
        old, new = maps_on(earlier.coil_maps, image.shape), maps_on(self.coil_maps, image.shape)
        factor: ComplexArray = (np.tensordot(mixing, old, 1) * new.conj()).sum(axis=0)
        return image * factor

    def in_virtual_coils(self, imaging: dict[int, Readouts], grid: Grid) -> dict[int, Readouts]:
        """The readouts, by beat, whitened and compressed, and without the samples beyond the k-space of `grid`.

        Each is taken out of `imaging` as it is converted, so that the scan is not held twice.
        """
        readouts, count = {}, 0
        for beat in list(imaging):
            count += imaging[beat].sample_count
            readouts[beat] = self.coils.apply(imaging.pop(beat).within(grid))
            if count > thinning.MOST_SAMPLES:
                count = 0
                release_freed_memory()
        thinning.release_memory_if_large(readouts.values())
        return readouts


def calibrate(
    imaging: Mapping[int, Readouts],
    grid: Grid,
    noise: ComplexArray | None,
    options: CalibrationOptions,
    coil_maps: ComplexArray | None = None,
    place: Place = backend.to_host,
    spare_tissue_phase: bool = False,
) -> Calibration:
    """Find the virtual coils and their maps from each beat's readouts and the `noise` [coil, sample].

    `coil_maps`, if they are given, are those of the real coils. `estimate_coil_maps` explains `spare_tissue_phase`.
    """
    if not imaging:
        raise InputError("The scan has no imaging readouts.")
    coils = fit_virtual_coils(list(imaging.values()), noise, options.virtual_coils)
    if coil_maps is None:
        coarse = calibration_grid(grid, options.coil_map_resolution_mm)
        centre = [coils.apply(part.within(coarse, ellipsoid=True)) for part in imaging.values()]
        virtual_maps = estimate_coil_maps(centre, grid, options.coil_map_resolution_mm, place, spare_tissue_phase)
        shading = coils.shading(virtual_maps)
    else:
        virtual_maps, shading = _given_maps(coil_maps, coils, grid.shape)
    return Calibration(coils, maps_on(virtual_maps, virtual_maps.shape[1:]), shading)


def _given_maps(coil_maps: ComplexArray, coils: VirtualCoils, shape: Shape) -> tuple[ComplexArray, RealArray]:
    """The caller's maps in virtual coils, and the shading that gives the image of the signal model with those maps."""
    count = coils.matrix.shape[1]
    if coil_maps.ndim != 4 or len(coil_maps) != count or not np.isfinite(coil_maps).all() or not coil_maps.any():
        raise InputError(f"Coil maps must be finite, not all zero, and [{count} coils, slice, phase, read].")
    virtual = resample_smooth(np.tensordot(coils.matrix, coil_maps.astype(np.complex64), 1), shape)
    size = np.linalg.norm(virtual, axis=0)
    return virtual, np.divide(1, size, out=np.zeros_like(size), where=size > 1e-3 * size.max())
