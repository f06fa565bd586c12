import shutil
import subprocess
from dataclasses import replace
from xml.sax.saxutils import escape

import numpy as np
import pydicom
import pytest
from marked_volume import SHAPES, header_with, marked_volume, with_rounded_directions
from outside_tools import require

from gadgets.export.dicom import write_dicom
from gadgets.export.mrd_images import mrd_images
from gadgets.status import Status
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

# Element of the header: (its text, the DICOM attribute, its value).
FULL = {
    "subjectInformation": {
        "patientName": ("Prüfkörper^Eins=試験^一", "PatientName", "Prüfkörper^Eins=試験^一"),
        "patientID": ("P-17", "PatientID", "P-17"),
        "patientBirthdate": ("1970-02-03", "PatientBirthDate", "19700203"),
        "patientGender": ("F", "PatientSex", "F"),
        "patientWeight_kg": ("61.50000000000000001", "PatientWeight", 61.5),
        "patientHeight_m": ("1.7", "PatientSize", 1.7),
    },
    "studyInformation": {
        "studyDate": ("2024-05-06+02:00", "StudyDate", "20240506"),
        "studyTime": ("07:08:09.25Z", "StudyTime", "070809.250000"),
        "studyID": ("S4", "StudyID", "S4"),
        "accessionNumber": ("123456", "AccessionNumber", "123456"),
        "referringPhysicianName": ("Test^Referrer", "ReferringPhysicianName", "Test^Referrer"),
        "studyDescription": ("Cœur", "StudyDescription", "Cœur"),
        "studyInstanceUID": ("2.25.1234", "StudyInstanceUID", "2.25.1234"),
        "bodyPartExamined": ("Heart", "BodyPartExamined", "HEART"),
    },
    "measurementInformation": {
        "seriesDate": ("20240506", "AcquisitionDate", "20240506"),
        "seriesTime": ("07:30:00", "AcquisitionTime", "073000"),
        "patientPosition": ("FFS", "PatientPosition", "FFS"),
        "initialSeriesNumber": ("7", "SeriesNumber", 701),
        "protocolName": ("cones", "ProtocolName", "cones"),
        "sequenceName": ("cones3d", "SequenceName", "cones3d"),
        "frameOfReferenceUID": ("2.25.5678", "FrameOfReferenceUID", "2.25.5678"),
    },
    "acquisitionSystemInformation": {
        "systemVendor": ("Vendor", "Manufacturer", "Vendor"),
        "systemModel": ("Model", "ManufacturerModelName", "Model"),
        "systemFieldStrength_T": ("1.5", "MagneticFieldStrength", 1.5),
        "institutionName": ("Institute", "InstitutionName", "Institute"),
        "stationName": ("MR1", "StationName", "MR1"),
    },
    "sequenceParameters": {
        "TR": ("5.5", "RepetitionTime", 5.5),
        "TE": ("0.6", "EchoTime", 0.6),
        "flipAngle_deg": ("70", "FlipAngle", 70),
    },
}
ODD_TEXTS = {
    "long": "x" * 300,
    "long and not ASCII": "é試🫀" * 40,
    "backslashes and controls": "../a\\b\tc\nd\x7fe\x85f",
    "separators": "a^b^c^d^e^f^g=h=i=j=k",
    "digits": "9" * 70,
    "other digits": "2\u0660\u0662\u0664-05-06",
    "no such day": "2023-02-30",
    "zero": "0",
    "not a number": "nan",
    "one UID for all": "2.25.1",
    "example UID": "2.999.1",
}


def header_of(text=None, **texts):
    """The full header, with `text` in every element or with `texts` in some."""
    xml = ""
    for section, elements in FULL.items():
        chosen = {name: texts.get(name, text or usual) for name, (usual, _, _) in elements.items()}
        xml += f"<{section}>{''.join(f'<{name}>{escape(each)}</{name}>' for name, each in chosen.items())}</{section}>"
    return header_with(xml)


def written(folder, volume, header):
    write_dicom(folder, volume, header, Journal())
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


@pytest.fixture
def complaints():
    """Runs a validator of dicom3tools, and gives its errors."""
    require(shutil.which("dciodvfy") and shutil.which("dcentvfy"), "dicom3tools")

    def run(tool, *paths):
        process = subprocess.run([tool, *paths], capture_output=True, text=True, errors="replace", timeout=400)
        lines = (process.stdout + process.stderr).splitlines()
        if tool == "dciodvfy":
            assert "MRImage" in lines
        errors = [line for line in lines if "Error" in line]
        return errors or ([*lines, process.returncode] if process.returncode else [])

    return run


@pytest.mark.parametrize("header", [header_of(), header_with()], ids=["full", "bare"])
def test_the_series_is_valid(tmp_path, complaints, header):
    paths = [each.filename for each in written(tmp_path / "dicom", marked_volume(), header)]
    assert [complaints("dciodvfy", path) for path in paths] == [[]] * 4
    assert complaints("dcentvfy", *paths) == []


@pytest.mark.parametrize("text", ODD_TEXTS.values(), ids=ODD_TEXTS)
def test_any_text_in_the_header_gives_a_valid_file(tmp_path, complaints, text):
    (image,) = written(tmp_path / "dicom", marked_volume(SHAPES[2]), header_of(text))
    assert complaints("dciodvfy", image.filename) == []
    assert [path.name for path in tmp_path.rglob("*")] == ["dicom", "slice_0001.dcm"]


def test_a_black_volume_with_rounded_directions_is_valid(tmp_path, complaints):
    volume = with_rounded_directions(marked_volume(SHAPES[2]))
    volume = replace(volume, magnitude=0 * volume.magnitude)
    _, phase_dir, read_dir = marked_volume().placement.axes.round(2)
    (image,) = written(tmp_path / "dicom", volume, header_with())
    assert complaints("dciodvfy", image.filename) == []
    np.testing.assert_allclose(image.ImageOrientationPatient, [*read_dir, *phase_dir], atol=0.01)


def test_the_validators_notice_a_damaged_series(tmp_path, complaints):
    first, second, *_ = written(tmp_path / "dicom", marked_volume(), header_of())
    del second.ScanningSequence
    second.PatientName = "Another^Phantom"
    second.save_as(second.filename)
    assert "ScanningSequence" in str(complaints("dciodvfy", second.filename))
    assert "PatientName" in str(complaints("dcentvfy", first.filename, second.filename))


def test_the_headers_data_is_carried_over(tmp_path):
    (image,) = written(tmp_path / "dicom", marked_volume(SHAPES[2]), header_of())
    expected = {keyword: value for elements in FULL.values() for _, keyword, value in elements.values()}
    assert {keyword: image[keyword].value for keyword in expected} == expected


@pytest.mark.parametrize(
    ("element", "text", "keyword", "value"),
    [
        ("patientID", "a\\b\tc", "PatientID", ""),
        ("studyID", "試" * 6, "StudyID", ""),
        ("patientName", "a^b^c^d^e^f=g=h=i", "PatientName", "a^b^c^d^e f=g=h i"),
        ("patientBirthdate", "03.02.1970", "PatientBirthDate", ""),
        ("studyTime", "25:00:00", "StudyTime", ""),
        ("patientGender", "female", "PatientSex", "F"),
        ("patientGender", "Masked", "PatientSex", ""),
    ],
)
def test_text_is_made_to_fit_and_other_values_are_never_guessed(tmp_path, element, text, keyword, value):
    (image,) = written(tmp_path / "dicom", marked_volume(SHAPES[2]), header_of(**{element: text}))
    assert image[keyword].value == value


def test_uids_are_new_in_each_run_unless_the_headers_are_valid(tmp_path):
    header = header_of(studyInstanceUID="1.02.3")
    runs = [written(tmp_path / name, marked_volume(), header) for name in "ab"]
    for keyword, count in {"FrameOfReferenceUID": 1, "StudyInstanceUID": 2, "SeriesInstanceUID": 2}.items():
        assert [len({image[keyword].value for image in run}) for run in runs] == [1, 1]
        assert len({run[0][keyword].value for run in runs}) == count
    images = runs[0] + runs[1]
    assert len({image.SOPInstanceUID for image in images}) == 8
    assert all(image.file_meta.MediaStorageSOPInstanceUID == image.SOPInstanceUID for image in images)


def test_pixels_and_window_are_those_of_the_mrd_images(tmp_path):
    volume = marked_volume()
    images = written(tmp_path / "dicom", volume, header_with())
    for image, mrd in zip(images, mrd_images(volume, header_with(), Settings()), strict=True):
        np.testing.assert_array_equal(image.pixel_array, mrd.data[0, 0], strict=True)
        assert image.InstanceNumber == mrd.image_index
        for name in ("WindowCenter", "WindowWidth"):
            assert float(image[name].value) == pytest.approx(float(mrd.meta[name]), rel=1e-5)
    scale = float(images[0].DerivationDescription.rpartition("scale: ")[2])
    np.testing.assert_allclose(images[0].pixel_array / scale, volume.magnitude[0], rtol=1e-3)


def test_the_series_says_what_was_really_done(tmp_path):
    volume = replace(marked_volume(SHAPES[2]), status=Status(partial=True, nonrigid_failure="It failed."))
    (image,) = written(tmp_path / "dicom", volume, header_with())
    assert image.ImageType[0] == "DERIVED"
    assert image.SeriesDescription == "nrmc_translation_fallback_partial"
    assert "NONRIGID FAILED: translation only; PARTIAL SCAN; For research only" in image.ImageComments


def test_an_earlier_series_is_left_alone(tmp_path):
    before = written(tmp_path / "dicom", marked_volume(SHAPES[2]), header_with())
    with pytest.raises(FileExistsError):
        write_dicom(tmp_path / "dicom", marked_volume(), header_with(), Journal())
    assert [pydicom.dcmread(path) for path in (tmp_path / "dicom").iterdir()] == before
