"""A continuous scan, from its file to the results, and over the wire."""

import json
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
from input_forms import warning_codes
from references import relative_error
from scipy import ndimage
from stages import fed
from wire_peers import serving
from without_inav import QUICK, STILL, few_patterns, scan_of  # noqa: F401 (a fixture)

import nrmc
from gadgets.cli.app import main
from gadgets.export.simulation import read_truth
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import Journal, Result, Settings
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.motion.bin_images import images_by_bin

CHANGED = {name: value for name, value in vars(QUICK).items() if value != getattr(Settings(), name)}
FLAGS = [f"--set={name}={value}" for name, value in (CHANGED | {"state_series": True}).items()]


def voxels(path):
    return np.asarray(nibabel.load(path).dataobj).T


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("continuous")
    write_scan(folder / "scan.h5", scan_of()[0])
    assert main(["recon", str(folder / "scan.h5"), "-o", str(folder / "out"), *FLAGS]) == 0
    return folder


def test_the_source_is_named_and_the_report_speaks_of_frames(folder):
    summary, page = summary_of(folder / "out"), (folder / "out" / "report.html").read_text()
    assert (summary["motion_applied"], summary["inferred"]["motion_source"]) == ("nonrigid", "belt")
    assert all(text in page for text in ("Frames used", "<dd>belt</dd>", 'id="heart"', "picture is the image at"))
    table = np.genfromtxt(folder / "out" / "motion.csv", delimiter=",", names=True)
    assert np.corrcoef(table["slice_mm"], scan_of()[1].shifts_mm[:, 0])[0, 1] > 0.95


def test_the_states_start_at_the_image_and_sink_with_the_breath(folder):
    states, image = (voxels(folder / "out" / name) for name in ("states.nii.gz", "image.nii.gz"))
    np.testing.assert_array_equal(states[0], image)
    assert states.shape == (3, *image.shape)
    truth, table = scan_of()[1], np.genfromtxt(folder / "out" / "motion.csv", delimiter=",", names=True)
    deepest = truth.shifts_mm[table["bin"] == 2].mean(axis=0) / truth.grid.voxel_mm
    errors = [relative_error(each[truth.heart], ndimage.shift(image, deepest)[truth.heart]) for each in states]
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < errors[0] / 2


def test_the_states_are_one_mrd_series_with_one_scale(folder):
    states = voxels(folder / "out" / "states.nii.gz")
    with h5py.File(folder / "out" / "images.h5") as file:
        heads, pixels, attributes = (file[f"dataset/image_5/{name}"][:] for name in ("header", "data", "attributes"))
    assert heads["phase"].tolist() == np.repeat(range(3), 16).tolist()
    assert (heads["slice"].tolist(), heads["image_index"].tolist()) == ([*range(16)] * 3, [*range(1, 49)])
    np.testing.assert_allclose(pixels.reshape(states.shape), states * 4095 / states.max(), atol=0.51)
    assert b"nrmc_nonrigid_states" in attributes[0]


def test_the_server_gives_the_same_image_and_states(folder, tmp_path):
    with serving(tmp_path / "spool", Settings()) as address:
        port = str(address[1])
        assert main(["send", str(folder / "scan.h5"), "-o", str(tmp_path / "out"), "--port", port, *FLAGS]) == 0
    for name in ("image.nii.gz", "states.nii.gz"):
        sent, direct = voxels(tmp_path / "out" / name), voxels(folder / "out" / name)
        np.testing.assert_allclose(sent, direct, atol=direct.max() / 4000)


def test_a_trace_in_a_file_is_read_as_a_spreadsheet_saves_it(folder):
    (belt,) = scan_of()[0].recordings
    rows = (
        f"{1000 * time_s + 86_000:.0f};{-value:.3f}".replace(".", ",")
        for time_s, value in zip(belt.times_s, belt.values, strict=True)
    )
    (folder / "trace.csv").write_text("\r\n".join(["Zeit (ms);Atmung", *rows]), encoding="utf-8-sig")
    scan = nrmc.read_scan(folder / "scan.h5", breathing_file=str(folder / "trace.csv"), **CHANGED)
    result = nrmc.reconstruct(scan, motion="translation", state_series=True, motion_source="file")
    assert (result.journal.inferred["motion_source"], result.states.shape[0]) == ("file", 3)
    assert result.journal.inferred["file_match"]["start_s"] == pytest.approx(-belt.times_s[0], abs=0.06)


def test_a_file_that_is_not_the_source_is_not_passed_over_in_silence(minute):
    fed(minute, Settings(breathing_file="belt.csv"), journal := Journal())
    assert warning_codes(journal) == ["breathing_file_unused"]


def test_a_motionless_scan_is_labelled_uncorrected(tmp_path):
    write_scan(tmp_path / "scan.h5", scan_of(subject=STILL)[0])
    assert main(["recon", str(tmp_path / "scan.h5"), "-o", str(tmp_path / "out"), *FLAGS]) == 0
    summary = summary_of(tmp_path / "out")
    assert (summary["motion_applied"], summary["unreliable"]) == ("none", "")
    assert [warning["code"] for warning in summary["warnings"]] == ["no_breathing", "series_failed"]
    assert not any((tmp_path / "out" / name).exists() for name in ("motion.csv", "states.nii.gz"))
    with h5py.File(tmp_path / "out" / "images.h5") as file:
        assert b"nrmc_uncorrected<" in file["dataset/image_1/attributes"][0]


@pytest.mark.parametrize(("field_mm", "guided"), [(None, True), (-1, True), (0, False)])
def test_a_state_is_moved_by_its_field_or_its_shift(field_mm, guided):
    truth = scan_of()[1]
    grid, image, step_mm = truth.grid, truth.image.astype(np.complex64), truth.grid.voxel_mm[1]
    breathing = Breathing(np.arange(2.0), np.array([[0, 0, 0], [0, step_mm, 0]]), np.arange(2))
    fields_mm = np.zeros((2, 3, 4, 4, 4), np.float32)
    fields_mm[1, 1] = (field_mm or 0) * step_mm
    result = Result(image, grid, "translation", breathing)
    if field_mm is not None:
        result = replace(result, motion="nonrigid", registration=Registration(grid, fields_mm, None, guided))
    _, moved = images_by_bin(result)
    assert relative_error(moved, np.roll(image, 1, axis=1)) < 2e-3


def test_simulate_writes_a_continuous_stack_with_a_belt(tmp_path):
    flags = "--size tiny --trajectory stack_of_stars --continuous --belt --beats 30 --coils 1"
    assert main(["simulate", str(tmp_path / "scan.h5"), *flags.split()]) == 0
    scan, truth = nrmc.read_scan(tmp_path / "scan.h5"), read_truth(tmp_path / "scan.h5")
    assert (scan.continuous, scan.inav_grid, scan.recordings[0].kind) == (True, None, "belt")
    belt = np.interp(truth.times_s, scan.recordings[0].times_s, scan.recordings[0].values)
    assert abs(np.corrcoef(belt, truth.shifts_mm[:, 0])[0, 1]) > 0.99
