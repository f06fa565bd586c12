"""From raw imaging readouts to virtual coils and their maps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.calibration.coil_maps import estimate_coil_maps, maps_on
from nrmc_core.calibration.coils import VirtualCoils, fit_virtual_coils
from nrmc_core.errors import InputError
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.scan import Grid, Readouts
from nrmc_core.settings import CalibrationOptions


class Calibration(NamedTuple):
    coils: VirtualCoils
    readouts: dict[int, Readouts]
    """By beat, in the virtual coils and within the grid's k-space."""
    coil_maps: ComplexArray
    """[virtual coil, slice, phase, read] on the grid."""
    shading: RealArray
    """[slice, phase, read] on any matrix: the factor that undoes the shading of those maps."""


def calibrate(
    imaging: Mapping[int, Readouts],
    grid: Grid,
    noise: ComplexArray | None,
    options: CalibrationOptions,
    coil_maps: ComplexArray | None = None,
) -> Calibration:
    """From each beat's readouts and the `noise` [coil, sample]. `coil_maps`, if given, are those of the real coils."""
    if not imaging:
        raise InputError("The scan has no imaging readouts.")
    coils = fit_virtual_coils(list(imaging.values()), noise, options.virtual_coils)
    readouts = {beat: coils.apply(part.within(grid)) for beat, part in imaging.items()}
    if coil_maps is None:
        virtual_maps = estimate_coil_maps(list(readouts.values()), grid, options.coil_map_resolution_mm)
        shading = coils.shading(virtual_maps)
    else:
        virtual_maps, shading = _given_maps(coil_maps, coils, grid.shape)
    return Calibration(coils, readouts, maps_on(virtual_maps, grid.shape), shading)


def _given_maps(coil_maps: ComplexArray, coils: VirtualCoils, shape: Shape) -> tuple[ComplexArray, RealArray]:
    """The image is then that of the signal model with these very maps, and zero where they are."""
    count = coils.matrix.shape[1]
    if coil_maps.ndim != 4 or len(coil_maps) != count or not np.isfinite(coil_maps).all() or not coil_maps.any():
        raise InputError(f"Coil maps must be finite, not all zero, and [{count} coils, slice, phase, read].")
    virtual = resample_smooth(np.tensordot(coils.matrix, coil_maps.astype(np.complex64), 1), shape)
    size = np.linalg.norm(virtual, axis=0)
    return virtual, np.divide(1, size, out=np.zeros_like(size), where=size > 1e-3 * size.max())
