import json
import os
import sys
from dataclasses import replace

import numpy as np
import pytest
from marked_volume import header_with, marked_volume

from gadgets.export.results import write_results
from nrmc_core.data.result import Breathing, HeartRegion, Registration
from nrmc_core.data.scan import Grid
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings


def test_motion_table_lists_read_phase_slice_for_every_beat(tmp_path):
    breathing = Breathing(
        times_s=np.array([0.0, 0.9]),
        shifts_mm=np.array([[3.0, -1e-9, 1.0], [np.nan] * 3]),
        bins=np.array([2, -1]),
        heart=HeartRegion((0, 0, 0), 50),
        inav_grid=Grid((2, 2, 2), (10, 10, 10)),
        mean_inavs=np.zeros((3, 2, 2, 2)),
        matches=np.array([1, np.nan]),
    )
    write_results(tmp_path, [marked_volume(breathing=breathing)], header_with(), Settings(), Journal())
    assert (tmp_path / "motion.csv").read_text().splitlines() == [
        "beat,time_s,read_mm,phase_mm,slice_mm,bin",
        "0,0.0000,1.0000,0.0000,3.0000,2",
        "1,0.9000,nan,nan,nan,-1",
    ]


def test_without_tracking_there_is_no_motion_table(tmp_path):
    write_results(tmp_path, [marked_volume()], header_with(), Settings(), Journal())
    assert {path.name for path in tmp_path.iterdir()} == {"image.nii.gz", "images.h5", "report.html", "summary.json"}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_every_file_is_written_in_a_folder_whose_name_is_not_utf_8(tmp_path):
    (folder := tmp_path / os.fsdecode("coeur é".encode("latin-1"))).mkdir()
    volume, journal = marked_volume(), Journal()
    registration = Registration(volume.grid, np.zeros((1, 3, *volume.grid.shape)), volume.magnitude[None])
    volume = replace(volume, result=replace(volume.result, registration=registration))
    write_results(folder, [volume], header_with(), Settings(save_motion=True), journal, dicom=True)
    assert not journal.warnings
    assert {"field_bin0.nii.gz", "dicom", "report.html", "summary.json"} < {path.name for path in folder.iterdir()}


def test_summary_records_the_run(tmp_path):
    settings, journal = Settings(bins=5, heart_centre_mm=(1, 2, 3)), Journal()
    journal.infer("trajectory_units", "radians")
    journal.warn("thin_bin", "Bin 3 is thin.")
    write_results(tmp_path, [marked_volume()], header_with(), settings, journal)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["format_version"] == 1
    assert Settings(**summary["settings"]) == settings
    assert summary["motion_applied"] == "translation"
    assert (summary["matrix"], summary["voxel_mm"]) == ([8, 6, 4], [1.25, 2, 3])
    assert summary["inferred"] == {"trajectory_units": "radians"}
    assert summary["warnings"] == [{"code": "thin_bin", "message": "Bin 3 is thin."}]
    assert summary["residuals"] == [0.5, 0.25]
    assert "writing" in summary["stage_seconds"]
    assert 1e7 < summary["peak_memory_bytes"] < 1e11
