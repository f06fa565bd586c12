"""The report and the DICOM series of `nrmc recon`, on a minute scan."""

import json
from dataclasses import replace

import h5py
import pydicom
import pytest
from wire_peers import GRID, SCAN

from gadgets.cli.app import main
from gadgets.export import dicom, results
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import pipeline


@pytest.fixture
def recon(tmp_path):
    write_scan(tmp_path / "Jane Doe.h5", SCAN)
    command = ["recon", str(tmp_path / "Jane Doe.h5"), "-o", str(tmp_path), "--set", "iterations=1"]
    return lambda *flags, motion="none": main([*command, "--motion", motion, *flags])


def warned(folder):
    return [warning["code"] for warning in json.loads((folder / "summary.json").read_text())["warnings"]]


def test_the_preview_is_made_for_the_report_alone_which_does_not_name_the_scan(recon, tmp_path, monkeypatch):
    solve = pipeline.solve  # No field would be found worthwhile in this scan of noise.
    monkeypatch.setattr(pipeline, "solve", lambda *arguments: replace(solve(*arguments), motion="nonrigid"))
    assert recon(motion="nonrigid") == 0
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "Translation (quick preview)" in report
    assert "Jane Doe" not in report
    with h5py.File(tmp_path / "images.h5") as file:
        assert [name for name in file["dataset"] if name.startswith("image")] == ["image_1"]


def test_dicom_is_published_replaced_and_removed_with_the_rest(recon, tmp_path):
    def series():
        return [pydicom.dcmread(path).SeriesInstanceUID for path in (tmp_path / "dicom").iterdir()]

    assert recon("--dicom") == 0
    first = series()
    assert len(first) == GRID.shape[0]
    assert (recon("--dicom"), series()) == (2, first)
    (tmp_path / "dicom" / "stale.dcm").touch()
    assert recon("--dicom", "--overwrite") == 0
    assert len(series()) == len(first)
    assert recon("--overwrite") == 0
    assert not any(path.is_dir() for path in tmp_path.iterdir())


def test_a_dicom_folder_of_the_user_is_left_alone(recon, tmp_path):
    (tmp_path / "dicom").mkdir()
    (tmp_path / "dicom" / "mine").touch()
    assert (recon("--dicom"), recon(), recon("--overwrite")) == (2, 0, 0)
    assert (tmp_path / "dicom" / "mine").exists()


def test_a_failed_report_or_dicom_series_does_not_cost_the_images(recon, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "write_report", lambda path, *_: (path.touch(), 1 / 0))
    monkeypatch.setattr(dicom, "write_dicom", lambda folder, *_: (folder.mkdir(), 1 / 0))
    assert (recon(), recon("--dicom", "--overwrite")) == (0, 1)
    assert warned(tmp_path)[-2:] == ["dicom_failed", "report_failed"]
    assert {path.name for path in tmp_path.iterdir()} == {"Jane Doe.h5", "image.nii.gz", "images.h5", "summary.json"}
