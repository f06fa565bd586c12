"""Each bin's field and self-iNAV as NIfTI, for ITK and the tools built on it."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from gadgets.export.nifti import affine_lps_mm, write_nifti
from gadgets.mrd.geometry import Placement
from nrmc_core.result import Registration
from nrmc_core.settings import MOST_BINS

FIELD, SELF_INAV = "field_bin{}.nii.gz", "self_inav_bin{}.nii.gz"
MOTION_FILES = tuple(name.format(bin) for name in (FIELD, SELF_INAV) for bin in range(MOST_BINS))


def write_motion_fields(folder: Path, registration: Registration, placement: Placement) -> None:
    """Vectors are LPS mm and pull, as ITK's do: resampling the final image through one gives that bin's image."""
    grid, affine = registration.grid, affine_lps_mm(registration.grid, placement)
    directions = affine[:3, :3] / grid.voxel_mm[::-1]
    for bin, (field_mm, self_inav) in enumerate(zip(registration.fields_mm, registration.self_inavs, strict=True)):
        vectors = sitk.GetImageFromArray((np.moveaxis(field_mm[::-1], 0, -1) @ directions.T).astype(np.float32), True)
        vectors.SetSpacing(grid.voxel_mm[::-1].tolist())
        vectors.SetDirection(directions.ravel().tolist())
        vectors.SetOrigin(affine[:3, 3].tolist())
        sitk.WriteImage(vectors, str(folder / FIELD.format(bin)))
        write_nifti(folder / SELF_INAV.format(bin), self_inav, grid, placement)
