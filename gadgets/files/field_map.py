"""A measured field map, from a NIfTI file in patient coordinates."""

import math
import zlib
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from scipy import ndimage

from gadgets.mrd.geometry import LPS_TO_RAS, Placement, affine_lps_mm
from gadgets.mrd.limits import LIMITS, LimitError
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError

_LARGEST_HZ = 2000
"""Offsets are clipped to this, and a median beyond it suggests another unit. It is a judgement: 16 ppm at 3 T."""
_VOXEL_MM = 4.0
"""The map is resampled to voxels of this size. It is a judgement, since the main field varies smoothly."""
_LEAST_OVERLAP = 0.1
"""A map that covers less of the scan is taken to be misplaced. It is a judgement that admits a map of the heart."""
_UNITS_MM = 1, 1000, 1, 0.001, 1, 1, 1, 1
"""By NIfTI's code: 1 is metres, 2 millimetres and 3 micrometres. Without a known one, millimetres are usual."""


class FieldMap:
    """A map of the off-resonance in Hz. A voxel that is not finite takes the value of the nearest one that is."""

    def __init__(self, path: Path) -> None:
        self._what = what = f"field_map_file {str(path)!r}"
        try:
            loaded: Any = nibabel.load(path)
            LIMITS.check_matrix(f"The matrix of {what}", loaded.shape)
            LIMITS.check_arrays(what, 8 * math.prod(loaded.shape), path.stat().st_size)
            nifti = nibabel.squeeze_image(loaded)
            # Without either code, the library makes up a position.
            if not (
                isinstance(nifti, nibabel.Nifti1Pair) and (nifti.header["sform_code"] or nifti.header["qform_code"])
            ):
                raise ValueError("it states no orientation, in an sform or a qform")
            if not 2 <= nifti.ndim <= 3:
                raise ValueError(f"its shape is {nifti.shape}")
            if nifti.get_data_dtype().kind not in "fiu":
                raise ValueError("it is not real")
            unit_mm = _UNITS_MM[int(nifti.header["xyzt_units"]) % 8]
            to_lps_mm = np.diag([unit_mm, unit_mm, unit_mm, 1]) @ LPS_TO_RAS @ nifti.affine
            values, self._from_lps_mm = np.atleast_3d(nifti.get_fdata()), np.linalg.inv(to_lps_mm)
        except LimitError:
            raise
        except (OSError, MemoryError, ValueError, EOFError, ImageFileError, HeaderDataError, zlib.error) as error:
            raise InputError(f"Cannot read {what}: {str(error)!r:.200}. Give one NIfTI volume in Hz.") from None
        unknown = ~np.isfinite(values)
        if unknown.all() or np.median(abs(values[~unknown])) > _LARGEST_HZ:
            raise InputError(f"{what} holds no plausible offsets. Give them in Hz from the scanner's frequency.")
        nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
        self._values_hz = values[tuple(nearest)].clip(-_LARGEST_HZ, _LARGEST_HZ)

    def resampled(self, grid: Grid, placement: Placement) -> RealArray:
        """Return the map [slice, phase, read] in Hz, on a coarse matrix over the `grid`. Its edges continue outward."""
        grid = grid.coarsened(_VOXEL_MM)
        to_map = self._from_lps_mm @ affine_lps_mm(grid, placement)
        covered = ndimage.affine_transform(
            np.ones(self._values_hz.shape), to_map, output_shape=grid.shape[::-1], order=0, mode="grid-constant"
        )
        if covered.mean() < _LEAST_OVERLAP:
            raise InputError(f"{self._what} covers {covered.mean():.0%} of the scan. Check its position.")
        values_hz = ndimage.affine_transform(
            self._values_hz, to_map, output_shape=covered.shape, order=1, mode="nearest"
        )
        return np.ascontiguousarray(values_hz.T, np.float32)
