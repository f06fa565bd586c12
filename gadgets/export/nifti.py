"""NIfTI volumes in patient coordinates."""

from pathlib import Path

import nibabel
import numpy as np

from gadgets.mrd.geometry import Placement
from nrmc_core.scan import Array, Grid

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def affine_lps_mm(grid: Grid, placement: Placement) -> Array:
    """[4, 4] from a (read, phase, slice) index to MRD's patient coordinates; voxel `n // 2` lies at the position."""
    steps_mm = np.column_stack([placement.read_dir, placement.phase_dir, placement.slice_dir]) * grid.voxel_mm[::-1]
    first_voxel_mm = placement.position_mm - steps_mm @ (np.array(grid.shape[::-1]) // 2)
    return nibabel.affines.from_matvec(steps_mm, first_voxel_mm)


def write_nifti(path: Path, image: Array, grid: Grid, placement: Placement) -> None:
    """Write a real [slice, phase, read] image as float32, in index order read, phase, slice."""
    affine = LPS_TO_RAS @ affine_lps_mm(grid, placement)
    nifti = nibabel.Nifti1Image(np.asarray(image, np.float32).T, affine)
    # Readers differ over which of the two forms they trust, so both are set.
    nifti.set_qform(affine, code="scanner")
    nifti.set_sform(affine, code="scanner")
    nifti.header.set_xyzt_units("mm")
    nibabel.save(nifti, path)
