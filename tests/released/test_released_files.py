"""What each release stored opens whole, and today's files are read by programs written for that release's."""

import csv
import gzip
import hashlib
import json
import re
import shutil
from functools import cache

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from references import relative_error
from release_0_1 import D654A0E, F4FC381, SCAN, image_in, nrmc, summary_in

from gadgets.export.simulation import read_truth
from nrmc import read_scan
from nrmc_core import Grid, Settings
from nrmc_core.simulation import image_errors

AS_STORED = {
    F4FC381: [
        *("--preset", "paper", "--dicom", "--set", "save_motion=true", "--set", "bins=2"),
        *("--set", "heart_centre_mm=12,-12,2", "--set", "heart_radius_mm=60"),
    ],
    D654A0E: ["--dicom", "--set", "save_motion=true", "--set", "state_series=true"],
}
"""The flags with which each release made its results."""
PAPER = F4FC381 / "results"
SEQUENCE = D654A0E / "sequence"
ESTIMATE_1 = D654A0E.with_name("estimate_1")
ROUNDING = 2e-3
"""Relative. Processors differ in their last bits, and demons enlarges that."""


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def arrays_in(path):
    with np.load(path) as stored:
        return dict(stored)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(params=AS_STORED, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def results_today(tmp_path_factory):
    """Gives the folder that today's code writes with the flags of a release's results."""

    @cache
    def made_as(release):
        folder = tmp_path_factory.mktemp("today")
        assert nrmc("recon", SCAN, "-o", folder, *AS_STORED[release]) == 0
        return folder

    return made_as


def test_the_paper_preset_gives_the_released_image_fields_and_motion(results_today):
    today = results_today(F4FC381)
    for name in ("image", "field_bin1", "self_inav_bin0", "self_inav_bin1"):
        new, old = (nibabel.load(folder / f"{name}.nii.gz") for folder in (today, PAPER))
        np.testing.assert_array_equal(new.affine, old.affine)
        assert relative_error(new.get_fdata(), old.get_fdata()) < ROUNDING * (10 if "field" in name else 1)
    for new, old in zip(rows_of(today / "motion.csv"), rows_of(PAPER / "motion.csv"), strict=True):
        assert [float(new[name]) for name in old] == pytest.approx(list(map(float, old.values())), abs=0.01)
    new, old = (pydicom.dcmread(folder / "dicom/slice_0004.dcm") for folder in (today, PAPER))
    assert relative_error(new.pixel_array.astype(float), old.pixel_array) < 5 * ROUNDING


def test_the_default_image_keeps_its_place_and_unit_and_is_not_much_worse(results_today):
    """Defaults may improve, so only a gross change fails."""
    folders = results_today(D654A0E), D654A0E / "results"
    for name in ("image", "states"):
        new, old = (nibabel.load(folder / f"{name}.nii.gz") for folder in folders)
        np.testing.assert_array_equal(new.affine, old.affine)
        assert (new.ndim, new.shape[:3], new.get_data_dtype()) == (old.ndim, old.shape[:3], old.get_data_dtype())
    new, old = map(image_in, folders)
    assert new.mean() == pytest.approx(old.mean(), rel=0.2)
    assert image_errors(new, read_truth(SCAN))["heart"] < 1.5 * image_errors(old, read_truth(SCAN))["heart"]


def test_a_results_folder_has_all_that_it_had(release, results_today):
    today, stored = results_today(release), release / "results"
    new, old = summary_in(today), summary_in(stored)
    # A later default may merge other bins, so each of today's must have the files that a stored one has.
    bins = range(len(new["inferred"]["beats_per_bin"]))
    expected = {re.sub(r"bin\d+", f"bin{number}", str(path)) for path in contents(stored) for number in bins}
    assert set(map(str, contents(today))) >= expected
    assert {name: type(value) for name, value in new.items()}.items() >= {n: type(v) for n, v in old.items()}.items()
    assert set(new["inferred"]) >= set(old["inferred"])
    for name, value in old["inferred"].items():
        if isinstance(value, dict):
            assert set(new["inferred"][name]) >= set(value)
    assert Settings(**old["settings"]).bins == old["settings"]["bins"]
    for name in ("motion_applied", "failure", "partial", "dicom", "matrix", "voxel_mm"):
        assert new[name] == old[name]
    for new, old in zip(rows_of(today / "motion.csv"), rows_of(stored / "motion.csv"), strict=True):
        assert list(new)[: len(old)] == list(old)


def test_the_mrd_images_and_the_dicom_series_say_what_they_said(release, results_today):
    def first_images(folder):
        with ismrmrd.Dataset(folder / "images.h5", mode="r") as dataset:
            return {series: dataset.read_image(series, 0) for series in dataset.list()}

    folders = results_today(release), release / "results"
    todays, stored = map(first_images, folders)
    for series, old in stored.items():
        new = todays[series]
        assert set(new.meta) >= set(old.meta)
        assert new.meta["SequenceDescriptionAdditional"].startswith(old.meta["SequenceDescriptionAdditional"])
        assert list(new.position) == list(old.position)
        assert (new.data.dtype, new.data.shape) == (old.data.dtype, old.data.shape)
    new, old = (pydicom.dcmread(folder / "dicom/slice_0004.dcm") for folder in folders)
    assert set(new.dir()) >= set(old.dir())
    assert new.ImagePositionPatient == old.ImagePositionPatient


def test_a_released_results_folder_is_guarded_and_then_replaced_whole(release, tmp_path):
    folder = shutil.copytree(release / "results", tmp_path / "results")
    command = "recon", SCAN, "-o", folder, "--motion", "none"
    assert nrmc(*command) == 2
    assert contents(folder) == contents(release / "results")
    assert nrmc(*command, "--overwrite") == 0
    assert not [*folder.glob("dicom"), *folder.glob("*_bin*"), *folder.glob("motion.csv"), *folder.glob("states*")]


def test_a_released_cohort_resumes(release, tmp_path):
    cohort = shutil.copytree(release / "cohort", tmp_path / "cohort")
    assert nrmc("batch", SCAN, "-o", cohort) == 0
    assert contents(cohort / "scan") == contents(release / "cohort/scan")
    done, refused = rows_of(release / "cohort/batch.csv")
    rows = {row["folder"]: row for row in rows_of(cohort / "batch.csv")}
    assert rows["notes"].items() >= refused.items()
    assert rows["scan"].items() >= (done | {"scan": str(SCAN.resolve()), "status": "skipped"}).items()
    assert list(rows["scan"])[: len(done)] == list(done)
    assert nrmc("batch", SCAN, "-o", cohort, "--set", "bins=2") == 2


FAST = {"states": 5, "refinement_steps": 6, "refinement_voxel_mm": 5, "wavelet_shifts": 2}
AS_IN_BOTH = [
    ({"registration": "paper", "irregular_beats": "keep", "wavelet_shifts": 1, "iterations": 10},
     ["--preset", "paper"], 0),
    ({"wavelet_weight": 0.01}, ["--set", "wavelet_weight=0.01"], 0),
    ({"wavelet_weight": 0.01}, [], 2),
    ({"iterations": 8}, ["--set", "iterations=8"], 0),
    ({"iterations": 4}, [], 2),
]  # fmt: skip


@pytest.mark.parametrize(
    ("release", "stored", "flags", "status"),
    [
        *((release, *case) for release in AS_STORED for case in AS_IN_BOTH),
        (F4FC381, FAST | {"iterations": 4}, ["--preset", "fast"], 0),
        (D654A0E, FAST | {"stop_leeway": 4}, ["--preset", "fast"], 0),
        # These two were the defaults of f4fc381, but in d654a0e someone chose them.
        (D654A0E, {"iterations": 8}, [], 2),
        (D654A0E, {"wavelet_weight": 0.002}, [], 2),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_a_released_cohort_resumes_under_the_flags_that_began_it(tmp_path, release, stored, flags, status):
    folder = shutil.copytree(release / "cohort", tmp_path / "cohort") / "scan"
    summary, source = summary_in(folder), json.loads((folder / "source.json").read_text())
    summary["settings"] |= stored
    (folder / "summary.json").write_text(json.dumps(summary))
    source["summary_sha256"] = hashlib.sha256((folder / "summary.json").read_bytes()).hexdigest()
    (folder / "source.json").write_text(json.dumps(source))
    before = contents(folder)
    assert nrmc("batch", SCAN, "-o", folder.parent, *flags) == status
    assert contents(folder) == before


@pytest.mark.parametrize("path", [F4FC381 / "scan.truth.npz", D654A0E / "radial.truth.npz"], ids=lambda path: path.name)
def test_a_released_truth_opens_whole(path):
    truth = read_truth(path.with_name(path.name.replace(".truth.npz", ".h5")))
    stored = arrays_in(path)
    assert (truth.grid.shape, truth.grid.fov_mm) == (stored["image"].shape, tuple(stored["fov_mm"]))
    for name in set(stored) - {"format_version", "fov_mm"}:
        np.testing.assert_array_equal(getattr(truth, name), stored[name])


def test_a_released_image_is_scored_against_its_truth(release):
    assert image_errors(image_in(release / "results"), read_truth(SCAN))["heart"] < 0.3


@pytest.mark.parametrize(("release", "more"), [(F4FC381, {}), (D654A0E, {"stop_leeway": 2})], ids=["v0_1", "d654a0e"])
def test_a_released_spool_file_gives_its_image_with_the_settings_of_server_and_peer(tmp_path, release, more):
    (spooled,) = (release / "spool").iterdir()
    assert nrmc("recon", spooled, "-o", tmp_path) == 0
    summary = summary_in(tmp_path)
    assert summary["settings"].items() >= ({"registration": "paper", "bins": 2} | more).items()
    assert summary["partial"] is False
    assert relative_error(image_in(tmp_path), image_in(PAPER)) < ROUNDING


def test_an_estimate_of_format_1_gives_its_image_and_its_motion(tmp_path):
    assert nrmc("recon", SCAN, "--reuse", ESTIMATE_1, "-o", tmp_path) == 0
    assert (summary_in(tmp_path)["motion_applied"], summary_in(tmp_path)["inferred"]["fields"]) == (
        "nonrigid",
        "refined",
    )
    for name in ("image", "field_bin1", "self_inav_bin1"):
        new, old = (nibabel.load(folder / f"{name}.nii.gz").get_fdata() for folder in (tmp_path, ESTIMATE_1))
        assert relative_error(new, old) < ROUNDING
    for new, old in zip(rows_of(tmp_path / "motion.csv"), rows_of(ESTIMATE_1 / "motion.csv"), strict=True):
        assert new.items() >= old.items()


@pytest.mark.parametrize("form", ["1.4", "1.5", "rotations"])
def test_a_released_sequence_gives_its_scan_the_released_roles_trajectory_and_image(tmp_path, form):
    played, sequence = tmp_path / "played.h5", tmp_path / f"cones_{form}.seq"
    for path in played, sequence:
        path.write_bytes(gzip.decompress((SEQUENCE / f"{path.name}.gz").read_bytes()))
    released, fov_mm = arrays_in(SEQUENCE / "as_read.npz"), (160, 180, 200)
    scan = read_scan(played, sequence_path=sequence)
    assert (scan.grid, scan.inav_grid) == (Grid((11, 13, 14), fov_mm), Grid((8, 9, 10), fov_mm))
    assert (scan.noise.shape, scan.partial) == ((2, 97 * 84), False)
    assert [beat.time_s for beat in scan.beats] == pytest.approx(released["times_s"])
    for role in "imaging", "inav":
        blocks = [getattr(beat, role) for beat in scan.beats]
        assert {length for block in blocks for length in block.lengths} == {84}
        # The three formats differ by 1.2e-7 cycles per mm, as each rounds its gradients in its own way.
        np.testing.assert_allclose([block.trajectory_per_mm for block in blocks], released[f"{role}_per_mm"], atol=1e-6)
        np.testing.assert_allclose([block.data[:, ::21] for block in blocks], released[f"{role}_data"], atol=1e-5)
    assert nrmc("recon", played, "--sequence", sequence, "-o", tmp_path, "--preset", "paper", "--motion", "none") == 0
    assert relative_error(image_in(tmp_path), released["image"]) < ROUNDING
