from dataclasses import replace

import h5py
import numpy as np
import pytest
from input_forms import Form, assert_same_beats, noise_apart, plain_scan, warning_codes

import nrmc
from nrmc_core.errors import InputError

SCAN = plain_scan()
LOUD = replace(SCAN, noise=SCAN.noise * np.float32([[30], [50]]))


def appended(first_uid, second_uid):
    first, second = Form.of(SCAN), Form.of(LOUD)
    for form, uid in ((first, first_uid), (second, second_uid)):
        for each in form.noise + form.readouts():
            each.head["measurement_uid"] = uid
    for each in second.readouts():
        each.head["acquisition_time_stamp"] += 100_000
    first.scale(-1)
    second.imaging[0][:0] = second.noise
    return Form(first.xml, first.noise, first.imaging + second.imaging, first.inav + second.inav)


def test_appended_measurements_are_refused_until_one_is_picked_with_its_own_noise():
    form = appended(41, 42)
    with pytest.raises(InputError, match=r"41, then 42.*pick=measurement_uid=41"):
        form.split()
    scan, _ = form.split(pick="measurement_uid=42")
    assert_same_beats(scan, SCAN)
    np.testing.assert_array_equal(scan.noise, LOUD.noise)
    with pytest.raises(InputError, match=r"measurement_uid \[41, 42\]"):
        form.split(pick="measurement_uid=43")


def test_measurements_may_be_parts_of_one():
    assert len(appended(41, 42).split(pick="measurement_uid=all")[0].beats) == 2 * len(SCAN.beats)


def test_measurements_with_one_uid_show_by_their_noise_and_by_their_scan_counter():
    journal = appended(0, 0).split()[1]
    assert ["scan_counter" in each["message"] for each in journal.warnings] == [False, True]
    assert warning_codes(journal) == ["measurements_summed"] * 2


def test_a_uid_that_numbers_the_readouts_is_no_measurement():
    form = Form.of(SCAN)
    for number, each in enumerate(form.noise + form.readouts()):
        each.head["measurement_uid"] = number
    scan, _ = form.split()
    assert_same_beats(scan, SCAN)
    np.testing.assert_array_equal(scan.noise, SCAN.noise)


@pytest.mark.parametrize("groups", [("dataset_1", "dataset_2"), ("dataset", "scan"), ("noise", "dataset")])
@pytest.mark.parametrize("with_ids", [True, False])
def test_the_noise_is_found_in_another_group(tmp_path, groups, with_ids):
    for form, group in zip(noise_apart(LOUD), groups, strict=True):
        form.xml = form.xml if with_ids else Form.of(SCAN).xml
        form.write(tmp_path / "scan.h5", group)
    scan = nrmc.read_scan(tmp_path / "scan.h5")
    assert_same_beats(scan, SCAN)
    np.testing.assert_array_equal(scan.noise, LOUD.noise)
    assert not scan.journal.warnings


def test_a_prescan_that_the_scan_names_is_no_rival_and_another_noise_is_not_taken(tmp_path):
    noise, form = noise_apart(LOUD)
    noise.imaging, noise.inav = form.imaging[:1], form.inav[:1]
    other, _ = noise_apart(SCAN)
    other.xml = other.xml.replace(b"_40", b"_39")
    for number, each in enumerate((noise, other, form)):
        path = each.write(tmp_path / "scan.h5", f"dataset_{number}")
    np.testing.assert_array_equal(nrmc.read_scan(path).noise, LOUD.noise)
    with h5py.File(path, "a") as file:
        del file["dataset_0"]
    assert warning_codes(nrmc.read_scan(path).journal) == ["noise_missing"]


def test_of_several_scans_one_is_chosen_by_its_group(tmp_path):
    Form.of(SCAN).write(tmp_path / "scan.h5", "first")
    path = Form.of(LOUD).write(tmp_path / "scan.h5", "second")
    with pytest.raises(InputError, match="hdf5_group=NAME"):
        nrmc.read_scan(path)
    with pytest.raises(InputError, match=r"'third'.*'second'"):
        nrmc.read_scan(path, hdf5_group="third")
    np.testing.assert_array_equal(nrmc.read_scan(path, hdf5_group="/second").noise, LOUD.noise)
    Form.of(SCAN).write(path, "dataset")
    assert warning_codes(nrmc.read_scan(path).journal) == ["several_measurements"]


@pytest.mark.parametrize(
    ("noise_coils", "order", "used"), [("AB", (0, 1), True), ("BA", (1, 0), True), ("AC", (0, 1), False)]
)
def test_a_noise_file_is_matched_coil_by_coil(tmp_path, noise_coils, order, used):
    noise, form = noise_apart(LOUD, "AB", noise_coils, order)
    scan = nrmc.read_scan(form.write(tmp_path / "scan.h5"), noise_file=noise.write(tmp_path / "noise.h5"))
    np.testing.assert_array_equal(scan.noise, LOUD.noise if used else None)
    assert warning_codes(scan.journal) == ["noise_missing"] * (not used)


def test_a_noise_file_displaces_the_scans_own_and_must_hold_noise(tmp_path):
    noise, without = noise_apart(LOUD)
    path, noise_file = Form.of(SCAN).write(tmp_path / "scan.h5"), noise.write(tmp_path / "noise.h5")
    np.testing.assert_array_equal(nrmc.read_scan(path, noise_file=noise_file).noise, LOUD.noise)
    with pytest.raises(InputError, match=r"noise_file .* has no noise"):
        nrmc.read_scan(path, noise_file=without.write(tmp_path / "without.h5"))
    with pytest.raises(InputError, match=r"flag 19 .* noise_file"):
        nrmc.read_scan(noise_file)


@pytest.mark.parametrize(
    ("gain", "setting", "whitened"), [(1, "auto", True), (9, "auto", False), (9, True, True), (1, False, False)]
)
def test_data_that_gadgetron_has_whitened_show_by_their_noise(gain, setting, whitened):
    _, form = noise_apart(SCAN)
    for each in form.readouts():
        each.data *= np.float32(gain * 0.793**0.5)
    scan, journal = form.split(prewhitened=setting)
    assert warning_codes(journal) == ["noise_missing"] * (not whitened)
    assert scan.beats[0].imaging.noise_std == (pytest.approx([1.586**0.5] * 2) if whitened else None)
