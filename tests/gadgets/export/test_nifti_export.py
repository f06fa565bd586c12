import nibabel
import numpy as np
import pytest
import SimpleITK
from marked_volume import MARKER, SHAPES, marked_volume, marker_lps_mm

from gadgets.export.nifti import write_nifti


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_readers_put_the_marker_at_its_place_in_the_patient(tmp_path, shape, handedness):
    volume = marked_volume(shape, handedness)
    path = tmp_path / "image.nii.gz"
    write_nifti(path, volume.magnitude, volume.grid, volume.placement)

    itk = SimpleITK.ReadImage(path)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(itk), volume.magnitude, strict=True)
    np.testing.assert_allclose(itk.TransformIndexToPhysicalPoint(MARKER[::-1]), marker_lps_mm(volume), atol=1e-3)

    nifti = nibabel.load(path)
    assert nifti.shape == shape[::-1]
    for affine in (nifti.get_qform(), nifti.get_sform()):
        place_ras_mm = nibabel.affines.apply_affine(affine, MARKER[::-1])
        np.testing.assert_allclose(place_ras_mm * [-1, -1, 1], marker_lps_mm(volume), atol=1e-3)
