"""What the release stored opens whole, and today's files are read by programs written for the release's."""

import csv
import hashlib
import json
import shutil

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from references import relative_error
from release_0_1 import FILES, SCAN, image_in, nrmc, summary_in

from gadgets.export.simulation import read_truth
from nrmc_core import Settings
from nrmc_core.simulation import image_errors

RESULTS = FILES / "results"
AS_STORED = [
    *("--preset", "paper", "--dicom", "--set", "save_motion=true", "--set", "bins=2"),
    *("--set", "heart_centre_mm=12,-12,2", "--set", "heart_radius_mm=60"),
]
ROUNDING = 2e-3
"""Relative. Processors differ in their last bits, and demons enlarges that."""


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    folder = tmp_path_factory.mktemp("today")
    assert nrmc("recon", SCAN, "-o", folder, *AS_STORED) == 0
    return folder


def test_the_paper_preset_gives_the_released_image_fields_and_motion(today):
    for name in ("image", "field_bin1", "self_inav_bin0", "self_inav_bin1"):
        new, old = (nibabel.load(folder / f"{name}.nii.gz") for folder in (today, RESULTS))
        np.testing.assert_array_equal(new.affine, old.affine)
        assert relative_error(new.get_fdata(), old.get_fdata()) < ROUNDING * (10 if "field" in name else 1)
    for new, old in zip(rows_of(today / "motion.csv"), rows_of(RESULTS / "motion.csv"), strict=True):
        assert list(new)[: len(old)] == list(old)
        assert [float(new[name]) for name in old] == pytest.approx(list(map(float, old.values())), abs=0.01)


def test_a_results_folder_has_all_that_it_had(today):
    assert set(contents(today)) >= set(contents(RESULTS))
    new, old = summary_in(today), summary_in(RESULTS)
    assert {name: type(value) for name, value in new.items()}.items() >= {n: type(v) for n, v in old.items()}.items()
    assert set(new["inferred"]) >= set(old["inferred"])
    assert Settings(**old["settings"]).bins == 2
    for name in ("motion_applied", "failure", "partial", "dicom", "matrix", "voxel_mm"):
        assert new[name] == old[name]


def test_the_mrd_images_and_the_dicom_series_say_what_they_said(today):
    def first_image(folder):
        with ismrmrd.Dataset(folder / "images.h5", mode="r") as dataset:
            return dataset.read_image("image_1", 0)

    new, old = first_image(today), first_image(RESULTS)
    assert set(new.meta) >= set(old.meta)
    assert new.meta["SequenceDescriptionAdditional"].startswith(old.meta["SequenceDescriptionAdditional"])
    assert (list(new.position), new.data.dtype, new.data.shape) == (list(old.position), old.data.dtype, old.data.shape)
    new, old = (pydicom.dcmread(folder / "dicom/slice_0004.dcm") for folder in (today, RESULTS))
    assert set(new.dir()) >= set(old.dir())
    assert new.ImagePositionPatient == old.ImagePositionPatient
    assert relative_error(new.pixel_array.astype(float), old.pixel_array) < 5 * ROUNDING


def test_a_released_results_folder_is_guarded_and_then_replaced_whole(tmp_path):
    folder = shutil.copytree(RESULTS, tmp_path / "results")
    command = "recon", SCAN, "-o", folder, "--motion", "none"
    assert nrmc(*command) == 2
    assert contents(folder) == contents(RESULTS)
    assert nrmc(*command, "--overwrite") == 0
    assert not [*folder.glob("dicom"), *folder.glob("*_bin*"), *folder.glob("motion.csv")]


def test_a_released_cohort_resumes(tmp_path):
    cohort = shutil.copytree(FILES / "cohort", tmp_path / "cohort")
    assert nrmc("batch", SCAN, "-o", cohort) == 0
    assert contents(cohort / "scan") == contents(FILES / "cohort/scan")
    done, refused = rows_of(FILES / "cohort/batch.csv")
    rows = {row["folder"]: row for row in rows_of(cohort / "batch.csv")}
    assert rows["notes"].items() >= refused.items()
    assert rows["scan"].items() >= (done | {"scan": str(SCAN.resolve()), "status": "skipped"}).items()
    assert list(rows["scan"])[: len(done)] == list(done)
    assert nrmc("batch", SCAN, "-o", cohort, "--set", "bins=2") == 2


@pytest.mark.parametrize(
    ("stored", "flags", "status"),
    [
        ({"iterations": 4, "states": 5, "refinement_steps": 6, "refinement_voxel_mm": 5, "wavelet_shifts": 2},
         ["--preset", "fast"], 0),
        ({"registration": "paper", "irregular_beats": "keep", "wavelet_shifts": 1, "iterations": 10},
         ["--preset", "paper"], 0),
        ({}, ["--set", "iterations=8"], 0),
        ({"wavelet_weight": 0.01}, ["--set", "wavelet_weight=0.01"], 0),
        ({"wavelet_weight": 0.01}, [], 2),
        ({"iterations": 4}, [], 2),
    ],
)  # fmt: skip
def test_a_released_cohort_resumes_under_the_flags_that_began_it(tmp_path, stored, flags, status):
    folder = shutil.copytree(FILES / "cohort", tmp_path / "cohort") / "scan"
    summary, source = summary_in(folder), json.loads((folder / "source.json").read_text())
    summary["settings"] |= stored
    (folder / "summary.json").write_text(json.dumps(summary))
    source["summary_sha256"] = hashlib.sha256((folder / "summary.json").read_bytes()).hexdigest()
    (folder / "source.json").write_text(json.dumps(source))
    before = contents(folder)
    assert nrmc("batch", SCAN, "-o", folder.parent, *flags) == status
    assert contents(folder) == before


def test_a_released_truth_opens_whole():
    truth = read_truth(SCAN)
    with np.load(FILES / "scan.truth.npz") as stored:
        assert (truth.grid.shape, truth.grid.fov_mm) == (stored["image"].shape, tuple(stored["fov_mm"]))
        for name in set(stored) - {"format_version", "fov_mm"}:
            np.testing.assert_array_equal(getattr(truth, name), stored[name])
    assert image_errors(image_in(RESULTS), truth)["heart"] < 0.3


def test_a_released_spool_file_gives_its_image_with_the_settings_of_server_and_peer(tmp_path):
    (spooled,) = (FILES / "spool").iterdir()
    assert nrmc("recon", spooled, "-o", tmp_path) == 0
    summary = summary_in(tmp_path)
    assert (summary["settings"]["registration"], summary["settings"]["bins"], summary["partial"]) == ("paper", 2, False)
    assert relative_error(image_in(tmp_path), image_in(RESULTS)) < ROUNDING
