"""The commands as a user runs them, on the tiny simulation."""

import contextlib
import json
import re
import shutil

import ismrmrd
import matplotlib.image
import nibabel
import numpy as np
import pytest

from gadgets.cli.app import main
from gadgets.export.simulation import read_truth
from nrmc_core.simulation import image_errors


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder of a demo that found its usual one in use."""
    home = tmp_path_factory.mktemp("demo")
    (home / "nrmc-demo").mkdir()
    (home / "nrmc-demo" / "summary.json").touch()
    with contextlib.chdir(home):
        assert main(["demo", "--size", "tiny"]) == 0
    return home / "nrmc-demo" / "run-2"


def read_series(folder, series):
    with ismrmrd.Dataset(folder / "images.h5", mode="r") as dataset:
        name = f"image_{series}"
        images = [dataset.read_image(name, index) for index in range(dataset.number_of_images(name))]
    return np.concatenate([image.data[0] for image in images]) / float(images[0].meta["GADGETRON_ScaleRatio"])


def read_nifti(folder):
    return nibabel.load(folder / "image.nii.gz").get_fdata().T


def test_the_demo_leaves_a_picture_and_spares_the_earlier_run(demo):
    assert matplotlib.image.imread(demo / "comparison.png")[..., 0].std() > 0.1
    assert (demo.parent / "summary.json").read_text() == ""


def test_an_ordinary_scan_raises_no_warning_and_its_report_says_so(demo):
    assert json.loads((demo / "summary.json").read_text())["warnings"] == []
    report = (demo / "report.html").read_text("utf-8")
    assert "<h1>No problems found</h1>" in report
    assert re.findall(r'name="layer"[^>]*>([^<]*)', report) == ["Uncorrected", "Translation", "Nonrigid"]


def test_each_correction_improves_on_the_last(demo):
    truth = read_truth(demo / "scan.h5")
    nonrigid, translation, uncorrected = (image_errors(read_series(demo, series), truth) for series in (1, 3, 4))
    assert nonrigid["heart"] < translation["heart"] < uncorrected["heart"]


def test_nifti_and_mrd_hold_the_same_image(demo):
    image = read_nifti(demo)
    np.testing.assert_allclose(read_series(demo, 1), image, atol=image.max() / 4095)


def test_the_motion_table_follows_the_true_breathing(demo):
    table = np.genfromtxt(demo / "motion.csv", delimiter=",", names=True)
    assert np.corrcoef(table["slice_mm"], read_truth(demo / "scan.h5").shifts_mm[:, 0])[0, 1] > 0.95


def test_recon_replaces_a_whole_set_of_results_only_when_asked(demo, tmp_path):
    folder = shutil.copytree(demo, tmp_path / "results é")
    command = ["recon", str(demo / "scan.h5"), "-o", str(folder), "--motion", "none", "--set", "iterations=2"]
    assert main(command) == 2
    assert main([*command, "--overwrite"]) == 0
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["motion_applied"], len(summary["residuals"])) == ("none", 2)
    assert not (folder / "motion.csv").exists()
    assert np.corrcoef(read_nifti(folder).ravel(), read_series(demo, 4).ravel())[0, 1] > 0.9
