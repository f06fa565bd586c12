"""A bright point lies at the same place in the patient in every format, as read by code that is not ours."""

import ismrmrd
import numpy as np
import pytest
import SimpleITK as sitk
from input_forms import Form
from marked_volume import SHAPES, VOXEL_MM, header_with, marked_volume, marker_lps_mm, with_rounded_directions

from gadgets.chain import run_chain
from gadgets.export.dicom import write_dicom
from gadgets.export.mrd_images import mrd_images, write_images
from gadgets.export.nifti import write_nifti
from gadgets.mrd.header import parse_header
from nrmc_core.data.scan import Grid, Heartbeat, Readouts, Scan
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings


def itk_voxels(image):
    values = sitk.GetArrayFromImage(image)
    places_mm = [image.TransformIndexToPhysicalPoint(index[::-1]) for index in np.ndindex(values.shape)]
    return values.ravel(), np.array(places_mm)


def through_nifti(folder, volume):
    write_nifti(folder / "image.nii.gz", volume.magnitude, volume.grid, volume.placement)
    return itk_voxels(sitk.ReadImage(folder / "image.nii.gz"))


def through_dicom(folder, volume):
    write_dicom(folder / "dicom", volume, header_with(), Journal())
    paths = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder / "dicom"))
    image = sitk.ReadImage(paths, imageIO="GDCMImageIO")
    np.testing.assert_allclose(image.GetSpacing(), volume.grid.voxel_mm[::-1], rtol=1e-5)
    return itk_voxels(image)


def through_mrd(folder, volume, layout="slices"):
    """MRD says only that `position` is the centre. As in docs/outputs.md, that is voxel `n // 2`."""
    write_images(folder / "images.h5", mrd_images(volume, header_with(), Settings(image_layout=layout)))
    values, places_mm = [], []
    with ismrmrd.Dataset(folder / "images.h5", mode="r") as dataset:
        for number in range(dataset.number_of_images("image_1")):
            image = dataset.read_image("image_1", number)
            shape = np.array(image.data.shape[1:])
            offsets_mm = (np.array(list(np.ndindex(*shape))) - shape // 2) * np.flip(image.field_of_view) / shape
            places_mm.append(image.position[:] + offsets_mm @ [image.slice_dir, image.phase_dir, image.read_dir])
            values.append(image.data.ravel())
    return np.concatenate(values), np.concatenate(places_mm)


def through_mrd_volume(folder, volume):
    return through_mrd(folder, volume, layout="volume")


FORMATS = [through_nifti, through_dicom, through_mrd, through_mrd_volume]


def miss_in_voxels(voxels, expected_mm, axes):
    """How far the centroid of the bright voxels lies from `expected_mm`, along the worst axis."""
    values, places_mm = voxels
    assert len(values) == len(places_mm)
    found_mm = np.average(places_mm, axis=0, weights=np.where(values > 0.3 * values.max(), values, 0))
    return abs(axes @ (found_mm - expected_mm) / VOXEL_MM).max()


@pytest.mark.parametrize("through", FORMATS)
@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_marker_lands_at_its_place(tmp_path, shape, handedness, through):
    volume = marked_volume(shape, handedness)
    assert miss_in_voxels(through(tmp_path, volume), marker_lps_mm(volume), volume.placement.axes) < 0.001


def test_directions_given_to_two_decimals_neither_stretch_the_nifti_nor_part_it_from_the_dicom(tmp_path):
    volume = with_rounded_directions(marked_volume())
    np.testing.assert_allclose(through_nifti(tmp_path, volume)[1], through_dicom(tmp_path, volume)[1], atol=1e-4)
    np.testing.assert_allclose(sitk.ReadImage(tmp_path / "image.nii.gz").GetSpacing(), VOXEL_MM[::-1], rtol=1e-6)


@pytest.fixture(scope="module")
def point_scan():
    """The volume made from a point's k-space, where the point is in the patient, and the scan's axes."""
    shape = (8, 9, 12)
    placement = marked_volume(handedness=-1).placement
    # Between two voxels along read, so that being in the nearest voxel is not enough.
    point_mm = placement.position_mm + (np.array([1, -2, 2.5]) * VOXEL_MM) @ placement.axes

    steps = [(np.arange(n) - (n - 1) / 2) / (n * size_mm) for n, size_mm in zip(shape, VOXEL_MM, strict=True)]
    trajectory_per_mm = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, 3)
    # The scanner demodulates at the centre of the field of view.
    signal = np.exp(-2j * np.pi * (trajectory_per_mm @ placement.axes) @ (point_mm - placement.position_mm))
    lengths = np.full(shape[0] * shape[1], shape[2])
    data = np.outer([1, 0.5j], signal).astype(np.complex64)
    readouts = Readouts(data, trajectory_per_mm.astype(np.float32), lengths)
    form = Form.of(Scan(Grid(shape, tuple(VOXEL_MM * shape)), [Heartbeat(0.0, readouts)]))
    form.set("position", placement.position_mm)
    for name in ("read_dir", "phase_dir", "slice_dir"):
        form.set(name, getattr(placement, name))

    settings = Settings(motion="none", iterations=3, device="cpu")
    (volume,) = run_chain(parse_header(form.xml), form.readouts(), settings, Journal())
    return volume, point_mm, placement.axes


@pytest.mark.parametrize("through", FORMATS)
def test_a_point_lands_at_its_place_from_k_space(tmp_path, point_scan, through):
    volume, point_mm, axes = point_scan
    assert miss_in_voxels(through(tmp_path, volume), point_mm, axes) < 0.1
