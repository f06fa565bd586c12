"""NIfTI volumes in patient coordinates."""

from collections.abc import Sequence
from pathlib import Path

import nibabel
import numpy as np

from gadgets.mrd.geometry import LPS_TO_RAS, Placement, affine_lps_mm
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.quality.warnings import Mark

_LONGEST_DESCRIPTION = 79
"""The header has 80 bytes for it, and some readers need the last for a NUL."""


def write_nifti(path: Path, image: RealArray, grid: Grid, placement: Placement, marks: Sequence[Mark] = ()) -> None:
    """Write a real [slice, phase, read] image as float32, in the index order read, phase, slice.

    A stack [volume, slice, phase, read] is written along NIfTI's fourth axis. The `marks` go into the header's
    description: as their comments or, if those are too long, as their names.
    """
    nifti, comments = _placed(image.T, grid, placement), "; ".join(mark.comment for mark in marks)
    fits = len(comments) <= _LONGEST_DESCRIPTION
    nifti.header["descrip"] = comments if fits else " ".join(mark.name for mark in marks)
    nibabel.save(nifti, path)


def write_nifti_field(path: Path, field_mm: RealArray, grid: Grid, placement: Placement) -> None:
    """Write a displacement field [3, slice, phase, read] as ITK does, with its vectors' components in LPS.

    The components of `field_mm` are (slice, phase, read).
    """
    vectors_mm = field_mm.T @ placement.axes
    nifti = _placed(vectors_mm[:, :, :, None], grid, placement)  # NIfTI's fourth axis is time.
    nifti.header.set_intent("vector")
    nibabel.save(nifti, path)


def _placed(values: RealArray, grid: Grid, placement: Placement) -> nibabel.Nifti1Image:
    """Return a float32 NIfTI image of `values` [read, phase, slice, ...], with its affine in RAS."""
    affine = LPS_TO_RAS @ affine_lps_mm(grid, placement)
    nifti = nibabel.Nifti1Image(np.asarray(values, np.float32), affine)
    # Readers differ over which of the two forms they trust, so both are set.
    nifti.set_qform(affine, code="scanner")
    nifti.set_sform(affine, code="scanner")
    nifti.header.set_xyzt_units("mm")
    return nifti
