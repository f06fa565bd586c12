from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from marked_volume import SHAPES, header_with, marked_volume, marker_lps_mm

from gadgets.export.mrd_images import mrd_images, write_images
from gadgets.series import Series
from gadgets.status import Status
from nrmc_core.settings import Settings


def images_of(volume, extra="", **settings):
    return mrd_images(volume, header_with(extra), Settings(**settings))


@pytest.mark.parametrize("layout", ["slices", "volume"])
@pytest.mark.parametrize("shape", SHAPES)
def test_marker_lands_at_its_place_in_the_patient(shape, layout):
    volume = marked_volume(shape, handedness=-1)
    received = [ismrmrd.Image.from_bytes(image.to_bytes()) for image in images_of(volume, image_layout=layout)]
    image = max(received, key=lambda image: image.data.max())
    index = np.array(np.unravel_index(image.data.argmax(), image.data.shape)[:0:-1])
    matrix = np.array(image.matrix_size)
    offset_mm = (index - matrix // 2) * np.array(image.field_of_view) / matrix
    place_mm = np.array(image.position) + offset_mm @ np.array([image.read_dir, image.phase_dir, image.slice_dir])
    np.testing.assert_allclose(place_mm, marker_lps_mm(volume), atol=1e-3)


def test_slices_share_one_scale_that_fills_the_scanners_range():
    volume = marked_volume()
    images = list(images_of(volume))
    pixels = np.concatenate([image.data[0] for image in images])
    assert pixels.dtype == np.uint16
    assert pixels.max() == 4095
    np.testing.assert_allclose(pixels / float(images[0].meta["GADGETRON_ScaleRatio"]), volume.magnitude, rtol=1e-3)
    assert [(image.image_index, image.slice) for image in images] == [(1, 0), (2, 1), (3, 2), (4, 3)]


def test_float_pixels_keep_their_values():
    volume = marked_volume()
    (image,) = images_of(volume, image_layout="volume", image_format="float")
    assert image.data_type == ismrmrd.DATATYPE_FLOAT
    np.testing.assert_array_equal(image.data[0], volume.magnitude)
    assert 0 < float(image.meta["WindowWidth"]) <= volume.magnitude.max()


def test_a_black_volume_stays_black_and_has_a_usable_window():
    volume = marked_volume()
    (image,) = images_of(replace(volume, magnitude=np.zeros_like(volume.magnitude)), image_layout="volume")
    assert not image.data.any()
    assert float(image.meta["WindowWidth"]) > 0


def test_stored_images_carry_what_the_scanner_reads(tmp_path):
    volume = marked_volume(series=Series.PREVIEW)
    write_images(tmp_path / "images.h5", images_of(volume))
    with ismrmrd.Dataset(tmp_path / "images.h5", mode="r") as dataset:
        assert dataset.number_of_images("image_2") == 4
        image = dataset.read_image("image_2", 1)
    assert image.image_type == ismrmrd.IMTYPE_MAGNITUDE
    assert (image.image_series_index, image.measurement_uid, image.acquisition_time_stamp) == (2, 77, 1234)
    assert image.patient_table_position[2] == -900
    assert image.getHead().attribute_string_len == len(image.attribute_string)
    assert image.meta["DataRole"] == image.meta["GADGETRON_DataRole"] == "Image"
    assert image.meta["SequenceDescriptionAdditional"] == "nrmc_translation_preview"
    np.testing.assert_allclose(np.array(image.meta["ImageColumnDir"], float), volume.placement.phase_dir, atol=1e-8)


@pytest.mark.parametrize(("bits", "maximum"), [(16, 65535), (10, 1023), (64, 4095), ("many", 4095)])
def test_the_header_may_state_the_scanners_range(bits, maximum):
    parameter = f"<userParameterLong><name>BitsStored</name><value>{bits}</value></userParameterLong>"
    images = images_of(marked_volume(), f"<userParameters>{parameter}</userParameters>")
    assert max(image.data.max() for image in images) == maximum


def test_shortcomings_are_written_on_the_image():
    image = next(images_of(replace(marked_volume(), status=Status(partial=True, nonrigid_failure="It failed."))))
    assert image.meta["SequenceDescriptionAdditional"] == "nrmc_translation_fallback_partial"
    for name in ("ImageComments", "GADGETRON_ImageComment"):
        assert image.meta[name].endswith("NONRIGID FAILED: translation only; PARTIAL SCAN")
