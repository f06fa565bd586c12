from dataclasses import replace

import numpy as np
import pytest
from input_forms import BEATS, IMAGING, Form, add_flag, assert_same_beats, plain_scan, warning_codes, with_echoes

from nrmc_core.errors import InputError

SCAN = plain_scan()
SIEMENS = "<systemVendor>Siemens Healthineers</systemVendor>"


@pytest.mark.parametrize("flag", [20, 24, 27, 30, 31])
def test_a_flag_that_costs_the_whole_scan_is_named_with_the_setting_that_keeps_it(flag):
    form = Form.of(SCAN)
    add_flag(form.readouts("imaging"), flag)
    with pytest.raises(InputError, match=rf"readouts: 72 have flag {flag} [^0-9]* ignore_flags={flag}\."):
        form.split()
    assert_same_beats(form.split(ignore_flags=flag)[0], SCAN)


@pytest.mark.parametrize(
    ("flag", "name"), [(20, "calibration only"), (29, "surface coil correction"), (26, "HP feedback")]
)
@pytest.mark.parametrize(("every", "warned"), [(3, True), (36, False)])
def test_flagged_readouts_are_counted_by_flag_and_a_large_loss_warns(flag, name, every, warned):
    form = Form.of(SCAN)
    add_flag(form.readouts("imaging")[1::every], flag)
    journal = form.split()[1]
    assert journal.inferred["readouts_left_out"] == {f"flag {flag} ({name})": BEATS * IMAGING // every}
    assert [f"ignore_flags={flag}" in each["message"] for each in journal.warnings] == [True] * warned


@pytest.mark.parametrize(("vendor", "kind", "every"), [("", "imaging", 1), ("", None, 1), (SIEMENS, "imaging", 3)])
def test_flag_29_marks_ordinary_readouts_on_siemens_and_wherever_all_have_it(vendor, kind, every):
    form = Form.of(SCAN)
    form.add_to_header("acquisitionSystemInformation", vendor)
    add_flag(form.readouts(kind)[::every], 29)
    scan, journal = form.split()
    assert_same_beats(scan, SCAN)
    assert journal.inferred["flags_ignored"] == [29]


def test_a_long_prescan_with_flag_29_is_still_left_out():
    form = Form.of(SCAN)
    line = replace(form.imaging[0][0], head=form.imaging[0][0].head.copy())
    line.trajectory = line.trajectory[:, :0]
    add_flag([line], 29)
    form.imaging[0][:0] = [line] * 1500
    scan, journal = form.split()
    assert_same_beats(scan, SCAN)
    assert not journal.warnings


@pytest.mark.parametrize(
    ("flags", "settings"),
    [([24], {}), ([26], {"inav_marker": "flag26"}), ([23, 24], {}), ([24], {"inav_marker": "set=1"})],
)
def test_an_inav_may_come_as_phase_correction_or_feedback(flags, settings):
    form = Form.of(SCAN)
    form.set("flags", 0, "inav")
    form.set("encoding_space_ref", 0, "inav")
    form.inav[-1][-1].head["flags"] = 1 << 24
    for each in form.readouts("inav"):
        each.head["idx"]["set"] = 1
    for flag in flags:
        add_flag(form.readouts("inav"), flag)
    scan, journal = form.split(**settings)
    assert_same_beats(scan, SCAN)
    assert not journal.warnings


def test_imaging_with_the_noise_flag_is_not_taken_for_noise():
    form = Form.of(SCAN)
    add_flag(form.readouts("imaging")[1::2], 19)
    scan, journal = form.split()
    np.testing.assert_array_equal(scan.noise, SCAN.noise)
    assert "ignore_flags=19" in journal.warnings[0]["message"]
    scan, journal = form.split(ignore_flags=[19])
    assert_same_beats(scan, SCAN)
    np.testing.assert_array_equal(scan.noise, SCAN.noise)


@pytest.mark.parametrize("space", [0, 1])
def test_a_reference_block_with_flag_24_does_not_displace_the_inavs(space):
    form = Form.of(SCAN)
    form.set("flags", 0, "inav")
    form.set("encoding_space_ref", space, "inav")
    reference = [replace(each, head=each.head.copy()) for each in form.imaging[0]]
    add_flag(reference, 24)
    form.imaging[0][:0] = reference
    assert form.split(motion="none")[1].inferred["inav_marker"] == ("space" if space else "none")


def test_true_phase_correction_lines_are_no_inav():
    form = Form.of(SCAN)
    form.set("flags", 1 << 23, "inav")
    form.scale([0, 0, 1], "inav")
    scan, journal = form.split(motion="none")
    assert (scan.inav_grid, journal.inferred["inav_marker"]) == (None, "none")
    assert journal.inferred["readouts_left_out"] == {"flag 24 (phase correction)": 60}


@pytest.mark.parametrize("turned", [True, False])
def test_flag_22_turns_a_readout_only_if_its_signal_runs_against_its_trajectory(turned):
    form = Form.of(scan := with_echoes(SCAN))
    add_flag(odd := form.readouts()[1::2], 22)
    for each in odd * turned:
        each.data = each.data[:, ::-1]
    found, journal = form.split()
    assert_same_beats(found, scan)
    assert not journal.warnings


def test_flag_22_is_named_where_the_signal_cannot_decide():
    form = Form.of(SCAN)
    add_flag(odd := form.readouts("imaging")[1::2], 22)
    for each in odd:
        each.data = np.flip(each.data, 1)
    (warning,) = form.split()[1].warnings
    assert "flag 22" in warning["message"]
    scan, journal = form.split(reversed_readouts="turn")
    assert_same_beats(scan, SCAN)
    assert not warning_codes(journal)


def test_a_bad_list_of_flags_is_refused():
    with pytest.raises(InputError, match="ignore_flags cannot be '65'"):
        Form.of(SCAN).split(ignore_flags=65)
