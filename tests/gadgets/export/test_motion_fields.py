import numpy as np
import pytest
import SimpleITK as sitk
from marked_volume import marked_volume
from references import relative_error

from gadgets.export.motion_files import write_motion_fields
from nrmc_core.data.result import Registration
from nrmc_core.operators import Warp


@pytest.mark.parametrize("handedness", [1, -1])
def test_itk_warps_the_reference_into_the_bin_with_the_saved_field(tmp_path, handedness):
    volume = marked_volume((20, 27, 40), handedness)
    z, y, x = np.meshgrid(*volume.grid.axes_mm(), indexing="ij")
    reference = np.exp(-(z**2 + y**2 + x**2) / 90).astype(np.float32)
    field_mm = np.stack([3 + x / 20, -2 + z / 15, 1.5 - y / 10]).astype(np.float32)
    moved = abs(Warp(field_mm / volume.grid.voxel_mm[:, None, None, None]).forward(reference))
    registration = Registration(volume.grid, np.stack([0 * field_mm, field_mm]), np.stack([reference, moved]))
    write_motion_fields(tmp_path, registration, volume.placement)

    field = sitk.ReadImage(tmp_path / "field_bin1.nii.gz", sitk.sitkVectorFloat64)
    images = [sitk.ReadImage(tmp_path / f"self_inav_bin{bin}.nii.gz") for bin in (0, 1)]
    warped = sitk.Resample(images[0], sitk.DisplacementFieldTransform(field), sitk.sitkBSpline)
    assert relative_error(sitk.GetArrayFromImage(warped), sitk.GetArrayFromImage(images[1])) < 0.01
