"""Noise, and readouts that are trimmed, left out or refused."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import IMAGING, INAV, SAMPLES, Form, assert_same_beats, plain_scan, warning_codes

from gadgets.mrd.acquisition import Acquisition, flag_mask
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError

SCAN = plain_scan()


def copy_of(acquisition, flags=(), samples=SAMPLES, columns=3):
    head = acquisition.head.copy()
    head["flags"] = flag_mask(*flags)
    return Acquisition(head, acquisition.trajectory[:samples, :columns], acquisition.data[:, :samples])


def test_noise_is_scaled_to_the_imaging_dwell_time():
    form = Form.of(SCAN)
    form.set("sample_time_us", 1.0)
    np.testing.assert_allclose(form.split()[0].noise, 2 * SCAN.noise)


@pytest.mark.parametrize("promised", [False, True])
def test_absent_noise_warns_only_if_promised(promised):
    form = replace(Form.of(SCAN), noise=[])
    dependency = b"<measurementDependency><dependencyType>Noise</dependencyType></measurementDependency>"
    form.xml = form.xml.replace(b"</patientPosition>", b"</patientPosition>" + dependency * promised)
    scan, journal = form.split()
    assert scan.noise is None
    assert warning_codes(journal) == ["noise_missing"] * promised


def test_discarded_samples_are_cut():
    form = Form.of(SCAN)
    form.set("discard_pre", 2)
    form.set("discard_post", 1)
    for each in form.readouts():
        each.data = np.pad(each.data, ((0, 0), (2, 1)), constant_values=np.nan)
        each.trajectory = np.pad(each.trajectory, ((2, 1), (0, 0)), constant_values=9)
    assert_same_beats(form.split()[0], SCAN)


def test_readouts_may_differ_in_length():
    form = Form.of(SCAN)
    form.imaging[1][2] = copy_of(form.imaging[1][2], samples=7)
    imaging = form.split()[0].beats[1].imaging
    assert imaging.lengths.tolist() == [SAMPLES, SAMPLES, 7] + [SAMPLES] * (IMAGING - 3)
    assert imaging.data.shape[1] == len(imaging.trajectory_per_mm) == imaging.lengths.sum()


@pytest.mark.parametrize(
    "extra",
    [{"flags": [number]} for number in (20, 24, 26, 27, 28, 29, 30, 31)]
    + [{"samples": 0}, {"samples": 1}, {"flags": [23], "columns": 0}],
    ids=str,
)
def test_other_readouts_are_skipped_and_counted(extra):
    form = Form.of(SCAN)
    for block in form.imaging:
        block.insert(3, copy_of(block[3], **extra))
    scan, journal = form.split()
    assert_same_beats(scan, SCAN)
    assert sum(journal.inferred["readouts_left_out"].values()) == len(SCAN.beats)


def test_calibration_that_is_also_imaging_is_kept():
    form = Form.of(SCAN)
    form.set("flags", flag_mask(20, 21), "imaging")
    assert_same_beats(form.split()[0], SCAN)


def test_readouts_with_nan_are_left_out():
    form = Form.of(SCAN)
    form.imaging[1][0].data[1, 3] = form.inav[2][1].data[0, 0] = np.nan
    scan, journal = form.split()
    np.testing.assert_array_equal(scan.beats[1].imaging.data, SCAN.beats[1].imaging.data[:, SAMPLES:])
    assert scan.beats[2].inav is None
    assert "readouts_not_finite" in warning_codes(journal)


def test_missing_directions_become_axial():
    form = Form.of(SCAN)
    form.set("read_dir", 0)
    assert warning_codes(form.split()[1]) == ["directions_missing"]


def test_all_zero_data_are_refused():
    form = Form.of(SCAN)
    for each in form.readouts():
        each.data[:] = 0
    with pytest.raises(InputError, match="all zero"):
        form.split()


def test_scan_of_noise_alone_is_refused():
    with pytest.raises(InputError, match="no imaging readouts"):
        replace(Form.of(SCAN), imaging=[], inav=[]).split()


@pytest.mark.parametrize(("counter", "name"), [("slice", "slices"), ("contrast", "echoes"), ("phase", "cardiac")])
def test_several_images_in_one_scan_are_refused(counter, name):
    form = Form.of(SCAN)
    form.imaging[9][1].head["idx"][counter] = 1
    with pytest.raises(InputError, match=f"several {name}.*pick={counter}=0"):
        form.split()


def second_image(block, counter):
    """Copies of these readouts, with other data, that are value 0 of the counter; the originals become value 1."""
    copies = [Acquisition(each.head.copy(), each.trajectory, -each.data) for each in block]
    for each in block:
        each.head["idx"][counter] = 1
    return copies


@pytest.mark.parametrize("kinds", [["imaging"], ["imaging", "inav"]], ids="+".join)
@pytest.mark.parametrize(("counter", "pick"), [("slice", "slice=1"), ("contrast", "Echo = 1, phase=0")])
def test_one_of_two_interleaved_images_is_picked(counter, pick, kinds):
    form = Form.of(SCAN)
    for block in (block for kind in kinds for block in getattr(form, kind)):
        block[:] = [each for pair in zip(second_image(block, counter), block, strict=True) for each in pair]
    assert_same_beats(form.split(pick=pick)[0], SCAN)


def test_the_beats_of_another_image_are_dropped_with_their_inavs():
    scan = plain_scan(beats=80)  # More than are ever held back.
    form = Form.of(scan)
    for each in form.readouts("imaging")[70 * IMAGING :]:
        each.head["idx"]["phase"] = 3
    found, journal = form.split(pick="phase=3")
    assert_same_beats(found, replace(scan, beats=scan.beats[70:]))
    assert not journal.warnings


@pytest.mark.parametrize(("pick", "message"), [("slice=2", r"has slice \[0\]"), ("segment=1", "pick cannot be")])
def test_a_pick_that_matches_nothing_is_refused(pick, message):
    with pytest.raises(InputError, match=message):
        Form.of(SCAN).split(pick=pick)


def test_a_change_of_coils_is_refused():
    form = Form.of(SCAN)
    form.imaging[9][1].data = form.imaging[9][1].data[:1]
    with pytest.raises(InputError, match="number of coils"):
        form.split()


@pytest.mark.parametrize(
    ("columns", "word", "message"),
    [(0, b"other", "no trajectory.*trajectory_file"), (0, b"cartesian", "Cartesian"), (2, b"other", "has no kz")],
)
def test_missing_trajectory_is_refused(columns, word, message):
    form = Form.of(SCAN)
    form.xml = form.xml.replace(b"other", word)
    for each in form.readouts():
        each.trajectory = each.trajectory[:, :columns]
    with pytest.raises(InputError, match=message):
        form.split()


def test_2d_scan_takes_two_columns_and_a_weight_in_the_third():
    scan = plain_scan(Grid((1, 32, 32), (8.0, 200.0, 200.0)), None)
    form = Form.of(scan)
    for each in form.readouts():
        each.trajectory[:, 2] = np.linspace(0, 1, SAMPLES)
    found, journal = form.split(motion="none")
    assert_same_beats(found, scan)
    assert journal.inferred["kz_from"] == "none"
    for each in form.readouts():
        each.trajectory = each.trajectory[:, :2]
    assert_same_beats(form.split(motion="none")[0], scan)


def test_readouts_that_are_zero_in_every_coil_are_left_out():
    form = Form.of(SCAN)
    form.imaging[1][-1].data[:] = form.inav[2][1].data[:] = form.imaging[3][0].data[:, 1:] = 0
    scan, journal = form.split()
    np.testing.assert_array_equal(scan.beats[1].imaging.data, SCAN.beats[1].imaging.data[:, :-SAMPLES])
    assert scan.beats[2].inav is None
    assert journal.inferred["readouts_left_out"] == {"all data zero": 1 + INAV}
    assert "readouts_zero" in warning_codes(journal)
