"""`nrmc inspect`, and the quirks of files that simulators write."""

import re

import h5py
import numpy as np
import pytest
from input_forms import GRID, Form, add_flag, plain_scan

from gadgets.cli.app import main
from gadgets.mrd.hdf5 import write_group
from nrmc_core.data.scan import Grid

SCAN = plain_scan()


@pytest.fixture
def inspect(tmp_path, capsys):
    def run(form, *flags):
        """The description, with its white space collapsed."""
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            write_group(file.create_group("dataset"), form.xml, form.noise + form.readouts())
        status = main(["inspect", str(tmp_path / "scan.h5"), *flags])
        out, err = capsys.readouterr()
        text = " ".join(out.split())
        assert not err
        assert status == (2 if " No. " in text else 0)
        return text

    return run


def test_the_plain_case_is_described_without_the_patient(inspect):
    form = Form.of(SCAN)
    patient = b"<subjectInformation><patientName>SECRET</patientName><patientID>SECRET</patientID></subjectInformation>"
    form.xml = form.xml.replace(b"<encoding>", patient + b"<encoding>", 1).replace(b"other", "a\u009bb".encode())
    text = inspect(form)
    for fact in (
        "noise, encoding 0 2; coils 2, samples 44 to 256",
        "flag 23 (navigation), encoding 1 60;",
        "beats 12, of which 12 have both",
        "imaging 72 readouts, matrix 48 x 40 x 16",
        "encoding 0 48 x 40 x 16 voxels of 2.5 x 2.5 x 4 mm, FOV 120 x 100 x 64 mm",
        "trajectory_units normalised",
        "--motion translation Yes, in about 0.6 GB",
    ):
        assert fact in text
    assert text.endswith("can be reconstructed with --motion nonrigid.")
    assert "SECRET" not in text
    assert text.isprintable()


def test_a_scan_without_inavs_can_be_corrected_unless_they_are_asked_for(inspect):
    form = Form.of(plain_scan(GRID, None))
    assert inspect(form).endswith("can be reconstructed with --motion nonrigid.")
    text = inspect(form, "--set", "motion_source=inav")
    assert "imaging 72 readouts" in text
    assert "--motion translation No. motion_source is inav, but the scan has no iNAV" in text
    assert text.endswith("only with --motion none.")


def test_a_refused_scan_is_described_whole_and_settings_apply(inspect):
    form = Form.of(SCAN)
    for each in form.readouts("imaging")[1::2]:
        each.head["idx"]["contrast"] = 1
    text = inspect(form)
    assert "plain, encoding 0 72;" in text
    assert "echoes 2; counter contrast 0 to 1" in text
    assert "--set pick=contrast=0" in text
    assert text.endswith("cannot be reconstructed with these settings.")
    assert "imaging 36 readouts" in inspect(form, "--set", "pick=contrast=0")


def _flagged(form):
    add_flag(form.readouts("imaging"), 27)


def _two_measurements(form):
    for block in form.imaging[8:]:
        for each in block:
            each.head["measurement_uid"] = 2


def _slow_clock(form):
    for each in form.readouts():
        each.head["acquisition_time_stamp"] *= 1000


def _overstated_coils(form):
    form.xml = form.xml.replace(b"<receiverChannels>2", b"<receiverChannels>200")


@pytest.mark.parametrize(
    ("change", "flags", "possible"),
    [
        (_flagged, "", False),
        (_flagged, "--set ignore_flags=27", True),
        (_two_measurements, "", False),
        (_slow_clock, "", False),
        (lambda form: form.set("sample_time_us", 0), "--set off_resonance_hz=50", False),
        (_overstated_coils, "--set memory_limit_gb=0.64", False),
        (_overstated_coils, "--set heart_centre_mm=0,0,90", False),
        (_overstated_coils, "--set heart_radius_mm=6", False),
    ],
)
def test_it_foresees_what_recon_does(inspect, tmp_path, change, flags, possible):
    change(form := Form.of(SCAN))
    flags = ["--motion", "translation", "--set", "iterations=1", *flags.split()]
    assert inspect(form, *flags).endswith("can be reconstructed with --motion translation.") == possible
    assert main(["recon", str(tmp_path / "scan.h5"), "-o", str(tmp_path / "out"), *flags]) == (0 if possible else 2)


def test_too_little_memory_is_a_reason(inspect):
    assert "No. A 48 x 40 x 16 scan with 2 coils needs" in inspect(Form.of(SCAN), "--set", "memory_limit_gb=0.1")


def test_damage_is_the_reason_and_the_readouts_before_it_are_counted(inspect):
    form = Form.of(plain_scan(beats=30))
    form.imaging[-1][0].head["number_of_samples"] += 1
    text = inspect(form)
    assert "(navigation), encoding 1 115;" in text
    assert re.search(r"--motion none No\. .* states number_of_samples", text)


def test_a_spiral_in_cycles_per_fov_with_no_dwell_time_a_stray_sample_and_a_late_counter(inspect):
    form = Form.of(plain_scan(Grid((1, 32, 32), (8.0, 200.0, 200.0)), None))
    form.scale(32)
    form.set("sample_time_us", 0)
    for step, each in enumerate(form.readouts(), 64):
        each.head["idx"]["kspace_encode_step_1"] = step
    limit = b"<kspace_encoding_step_1><minimum>0</minimum><maximum>134</maximum></kspace_encoding_step_1>"
    form.xml = form.xml.replace(b"<encodingLimits />", b"<encodingLimits>%b</encodingLimits>" % limit)
    stray = form.imaging[-1][-1]
    stray.head["number_of_samples"], stray.data, stray.trajectory = 1, stray.data[:, :1], stray.trajectory[:1]
    text = inspect(form, "--motion", "none")
    assert "trajectory_units cycles_per_fov" in text
    assert "partial_scan" not in text
    assert '{"empty or one sample": 1}' in text
    assert text.endswith("can be reconstructed with --motion none.")


def test_a_protocol_file_is_described(inspect):
    form = Form.of(SCAN)
    for number, each in enumerate(form.readouts()):
        samples = each.head["number_of_samples"] = 10 * (number % 4 == 0)
        each.data, each.trajectory = np.zeros((2, samples), np.complex64), each.trajectory[:samples]
    text = inspect(form)
    assert "empty, encoding 0 54;" in text
    assert "No. The scan's data are all zero" in text


def test_a_file_that_is_no_scan_is_an_error(tmp_path, capsys):
    (tmp_path / "meas.dat").write_bytes(bytes(64))
    assert main(["inspect", str(tmp_path / "meas.dat")]) == 2
    assert "siemens_to_ismrmrd" in capsys.readouterr().err
