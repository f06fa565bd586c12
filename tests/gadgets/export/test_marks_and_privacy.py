"""What every output must say of an image, and what none may say of its files."""

import csv
import hashlib
import json
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from input_forms import Form, warning_codes
from marked_volume import header_with, marked_volume
from wire_peers import SCAN

import nrmc
from gadgets.cli.app import main
from gadgets.export.results import write_results
from gadgets.status import Status
from nrmc_core import Grid, Heartbeat, Journal, Readouts, Scan, Settings
from nrmc_core.quality.warnings import Code, Mark

QUICK = ["--motion", "none", "--set", "iterations=1"]
MARKING = {mark: next(code for code in Code if code.mark is mark) for mark in Mark}


def texts_of(folder):
    with ismrmrd.Dataset(str(folder / "images.h5"), create_if_needed=False) as images:
        comments = images.read_image("image_1", 0).meta["ImageComments"]
    description = nibabel.load(folder / "image.nii.gz").header["descrip"].item().decode()
    return comments, pydicom.dcmread(next((folder / "dicom").iterdir())).ImageComments, description


@pytest.mark.parametrize("marks", [[], *([mark] for mark in Mark), list(Mark)], ids=str)
def test_each_mark_reaches_every_file_even_if_all_come_at_once(tmp_path, marks):
    status = Status().with_marks_of([{"code": MARKING[mark], "message": "Why."} for mark in marks])
    volume = marked_volume()
    write_results(tmp_path, [replace(volume, status=status)], header_with(), Settings(), journal := Journal(), True)
    assert "dicom_failed" not in warning_codes(journal)
    for text in texts_of(tmp_path):
        assert [
            mark for mark in Mark if mark.comment in text or mark.name in text.split(" ") * (len(marks) > 1)
        ] == marks
    assert json.loads((tmp_path / "summary.json").read_text())["marks"] == [mark.name.lower() for mark in marks]


UNCONFIRMED = {
    "a maker": lambda form: form.add_to_header("acquisitionSystemInformation", "<systemVendor>Philips</systemVendor>"),
    "a table offset": lambda form: form.add_to_header(
        "measurementInformation", "<relativeTablePosition><x>0</x><y>0</y><z>40</z></relativeTablePosition>"
    ),
    "no directions": lambda form: form.set("read_dir", 0),
}


@pytest.mark.parametrize("cause", UNCONFIRMED)
def test_geometry_is_marked_until_the_site_has_stated_its_axes(cause):
    UNCONFIRMED[cause](form := Form.of(SCAN))
    marked = [
        list(form.messages(Journal(), **settings))[-1].status.check_orientation
        for settings in ({}, {"trajectory_columns": "read,phase,slice"})
    ]
    assert marked == [True, cause == "no directions"]


def test_the_last_line_and_a_cohorts_table_have_the_marks(tmp_path, capsys):
    UNCONFIRMED["a maker"](form := Form.of(SCAN))
    scan = form.write(tmp_path / "scan.h5")
    assert main(["recon", scan, "-o", str(tmp_path / "one"), *QUICK]) == 0
    assert Mark.CHECK_ORIENTATION.comment in capsys.readouterr().out.splitlines()[-1]
    assert main(["batch", scan, "-o", str(tmp_path / "all"), *QUICK]) == 0
    with (tmp_path / "all/batch.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert row["marks"].split() == json.loads((tmp_path / "one/summary.json").read_text())["marks"]


def rings():
    """A faultless spiral of one blob, with one ring to a readout."""
    grid, radii = Grid((1, 40, 40), (8.0, 240.0, 240.0)), np.sqrt(np.linspace(0, 1, 14 * 400)) / 2
    cycles = radii[:, None] * np.c_[0 * radii, np.sin(96 * np.pi * radii), np.cos(96 * np.pi * radii)]
    data = np.exp(-2j * np.pi * cycles @ [0, 8, -5] - 20 * radii**2) * [[1], [0.5j]]
    readouts = Readouts(data.astype(np.complex64), (cycles / 6).astype(np.float32), np.full(14, 400))
    return Scan(grid, [Heartbeat(0, readouts)])


def test_readouts_that_cannot_predict_each_other_give_no_verdict_and_say_so():
    status = nrmc.reconstruct(rings(), motion="none").status
    assert (status.unchecked, status.unreliable) == (True, "")


def test_a_check_that_fails_is_not_taken_for_passed(minute, monkeypatch):
    monkeypatch.setattr("nrmc_core.pipeline.held_out_residuals", lambda *_: 1 / 0)
    status = nrmc.reconstruct(minute, motion="none", scanner_corrections=False).status
    assert (status.unchecked, status.unreliable) == (True, "")


@pytest.mark.parametrize(
    ("keyword", "parent", "tag", "text"),
    [
        ("AccessionNumber", "studyInformation", "accessionNumber", "RAD-2031-0101-000001"),
        ("StudyID", "studyInformation", "studyID", "12\\34"),
        ("PatientID", "subjectInformation", "patientID", "7" * 65),
        ("PatientName", "subjectInformation", "patientName", "Phantom^" + "A" * 60),
    ],
)
def test_an_identifier_that_does_not_fit_is_left_out_and_the_series_is_private(tmp_path, keyword, parent, tag, text):
    header = header_with(f"<{parent}><{tag}>{text}</{tag}></{parent}>")
    write_results(tmp_path, [marked_volume()], header, Settings(), journal := Journal(), dicom=True)
    files = list((tmp_path / "dicom").iterdir())
    assert not pydicom.dcmread(files[0])[keyword].value
    ((code, message),) = (each.values() for each in journal.warnings)
    assert (code, keyword in message, text[:5] in message) == ("identifier_left_out", True, False)
    assert {path.stat().st_mode & 0o077 for path in (*files, tmp_path / "dicom")} == {0}


def test_results_know_a_file_by_its_checksum_and_a_cohort_notices_a_change(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trace = tmp_path / "Doe.csv"  # Its times have no unit, which draws a warning that names the file.
    np.savetxt(trace, np.c_[50 * np.arange(99), np.sin(np.arange(99))], "%g", ",")
    command = ["batch", Form.of(SCAN).write(tmp_path / "Roe.h5"), "-o", "all", *QUICK, "--set", "save_motion=true"]
    command += ["--set", "breathing_file=Doe.csv"]
    assert main(command) == main(command) == 0
    summary = json.loads((tmp_path / "all/Roe/summary.json").read_text())
    assert summary["settings"]["breathing_file"] == f"sha256:{hashlib.sha256(trace.read_bytes()).hexdigest()}"
    assert "breathing_unit_assumed" in [each["code"] for each in summary["warnings"]]
    for name in "summary.json", "report.html", "estimate.npz", "images.h5":
        content = (tmp_path / "all/Roe" / name).read_bytes()
        assert not [word for word in (b"Doe.csv", b"Roe.h5", tmp_path.name.encode()) if word in content], name

    trace.write_text(trace.read_text() + "4950,0.5\n")
    assert main(command) == 2
    assert "another breathing_file, or that file has changed" in capsys.readouterr().out


@pytest.mark.parametrize(("scale", "is_marked"), [(1, False), (0.5, True)])
def test_a_built_scan_gets_the_check_of_its_reach_that_a_file_gets(scale, is_marked):
    beats = [
        replace(beat, imaging=replace(beat.imaging, trajectory_per_mm=scale * beat.imaging.trajectory_per_mm))
        for beat in SCAN.beats
    ]
    found = nrmc.estimate(replace(SCAN, beats=beats), motion="none", scanner_corrections=False)
    assert ("trajectory_misfit" in warning_codes(found.journal)) == is_marked
