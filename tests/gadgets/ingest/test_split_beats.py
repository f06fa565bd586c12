"""Markers, beat order, lost blocks and streaming."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import BEATS, IMAGING, INAV, Form, add_flag, assert_same_beats, plain_scan, warning_codes

from gadgets.mrd.acquisition import flag_mask
from gadgets.mrd.header import parse_header
from gadgets.split import split_heartbeats
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

SCAN = plain_scan()
STAMPS = ("acquisition_time_stamp", "physiology_time_stamp")


def test_plain_case_comes_back_unchanged_and_without_warnings():
    scan, journal = Form.of(SCAN).split()
    assert_same_beats(scan, SCAN)
    np.testing.assert_array_equal(scan.noise, SCAN.noise)
    np.testing.assert_allclose([beat.time_s for beat in scan.beats], 0.9 * np.arange(BEATS))
    assert all(beat.inav.trajectory_per_mm is scan.beats[0].inav.trajectory_per_mm for beat in scan.beats)
    assert not journal.warnings


def test_beats_are_yielded_with_their_last_readout_after_a_short_hold():
    form = Form.of(SCAN)
    stream = iter(form.readouts())
    messages = split_heartbeats(stream, parse_header(form.xml), Settings(), Journal())
    unread = [stream.__length_hint__() for _ in messages][1:-1]
    assert unread[0] >= (BEATS - 5) * (IMAGING + INAV)
    assert unread[5:] == [(BEATS - 1 - number) * (IMAGING + INAV) for number in range(5, BEATS)]


@pytest.mark.parametrize(
    ("flags", "space", "marker"),
    [((23,), 0, "flag23"), ((), 1, "space"), ((28,), 1, "flag28"), ((28,), 0, "flag28"), ((23, 28), 0, "flag23")],
)
def test_marker_is_inferred(flags, space, marker):
    form = Form.of(SCAN)
    form.set("flags", flag_mask(*flags), "inav")
    form.set("encoding_space_ref", space, "inav")
    scan, journal = form.split()
    assert_same_beats(scan, SCAN)
    assert journal.inferred["inav_marker"] == marker


@pytest.mark.parametrize("counter", ["set", "contrast"])
def test_marker_named_by_a_counter(counter):
    form = Form.of(SCAN)
    form.set("flags", 0)
    form.set("encoding_space_ref", 0)
    for each in form.readouts("inav"):
        each.head["idx"][counter] = 1
    assert_same_beats(form.split(inav_marker=f"{counter} = 1")[0], SCAN)
    if counter == "set":
        assert "inav_unmarked" in warning_codes(form.split()[1])
    else:
        with pytest.raises(InputError, match="inav_marker"):
            form.split()
    with pytest.raises(InputError, match="inav_marker cannot be"):
        form.split(inav_marker="sett=1")


@pytest.mark.parametrize("kept", [(1, 0, 0), (1, 1, 0)], ids=["projection", "slice"])
def test_a_navigator_that_gives_no_volume_is_left_out_unless_it_is_named(kept):
    form = Form.of(SCAN)
    form.scale(kept, "inav")
    scan, journal = form.split()
    assert (scan.inav_grid, len(scan.beats), "navigator_unused" in warning_codes(journal)) == (None, BEATS, True)
    with pytest.raises(InputError, match="motion_source=imaging"):
        form.split(inav_marker="flag23")


@pytest.mark.parametrize("missing", [(), STAMPS[:1], STAMPS[1:], STAMPS])
@pytest.mark.parametrize("inav_first", [False, True])
@pytest.mark.parametrize("lost", [{}, {2: "inav"}, {2: "imaging"}, {8: "inav"}, {8: "imaging"}, {BEATS - 1: "inav"}])
def test_order_and_lost_blocks_with_any_stamps(missing, inav_first, lost):
    form, beats = Form.of(SCAN), list(SCAN.beats)
    if inav_first:
        form.put_inav_first()
    for name in missing:
        form.set(name, 0)
    for number, kind in lost.items():
        getattr(form, kind)[number] = []
        beats[number] = replace(beats[number], **{kind: None})
    scan, journal = form.split()
    assert_same_beats(scan, replace(SCAN, beats=beats))
    assert journal.inferred["beat_order"] == ("inav_first" if inav_first else "imaging_first")
    assert ("beats_incomplete" in warning_codes(journal)) == bool(lost)
    assert ("beat_order_assumed" in warning_codes(journal)) == (missing == STAMPS)
    assert np.all(np.diff([beat.time_s for beat in scan.beats]) > 0.8)


@pytest.mark.parametrize("missing", [(), STAMPS[1:]])
def test_blocks_of_different_beats_are_not_paired(missing):
    form, beats = Form.of(SCAN), list(SCAN.beats)
    for name in missing:
        form.set(name, 0)
    for number, kind in ((0, "imaging"), (7, "inav"), (8, "imaging")):
        getattr(form, kind)[number] = []
        beats[number] = replace(beats[number], **{kind: None})
    assert_same_beats(form.split()[0], replace(SCAN, beats=beats))


def test_stated_order_decides_a_scan_that_starts_mid_beat_without_stamps():
    form = Form.of(SCAN)
    for name in STAMPS:
        form.set(name, 0)
    form.imaging[0] = []
    expected = replace(SCAN, beats=[replace(SCAN.beats[0], imaging=None), *SCAN.beats[1:]])
    assert_same_beats(form.split(beat_order="imaging_first")[0], expected)


def test_incomplete_first_and_last_beats_keep_their_imaging():
    form = Form.of(SCAN)
    del form.imaging[0][:2], form.inav[-1][2:]
    scan, journal = form.split()
    assert [len(beat.imaging.lengths) for beat in scan.beats] == [IMAGING - 2] + [IMAGING] * (BEATS - 1)
    assert [beat.inav is None for beat in scan.beats] == [False] * (BEATS - 1) + [True]
    assert journal.inferred["readouts_left_out"] == {"incomplete iNAV": 2}


@pytest.mark.parametrize("early", [False, True])
def test_last_in_measurement_flag_means_nothing(early):
    form = Form.of(SCAN)
    form.set("flags", flag_mask(23), "inav")
    form.set("flags", flag_mask(25) * early, "imaging")
    assert_same_beats(form.split()[0], SCAN)


def test_clock_may_pass_midnight():
    form = Form.of(SCAN)
    for each in form.readouts():
        each.head["acquisition_time_stamp"] = (int(each.head["acquisition_time_stamp"]) - 2000) % 34_560_000
    np.testing.assert_allclose([beat.time_s for beat in form.split()[0].beats], 0.9 * np.arange(BEATS))


@pytest.mark.parametrize("grid", [SCAN.grid, Grid((1, 32, 32), (8.0, 200.0, 200.0))])
def test_scan_without_inavs_keeps_its_beats(grid):
    scan = plain_scan(grid, None)
    for motion in ("none", "nonrigid"):
        assert_same_beats(Form.of(scan).split(motion=motion)[0], scan)
    with pytest.raises(InputError, match="inav_marker"):
        Form.of(scan).split(motion_source="inav")


@pytest.mark.parametrize("early_beats", [[8], [0, 1, 2]], ids=str)
def test_an_r_wave_within_an_inav_does_not_cut_it(early_beats):
    form = Form.of(SCAN)
    for number in early_beats:
        for delay, each in enumerate(form.inav[number][3:]):
            each.head["physiology_time_stamp"][0] = delay
    scan, journal = form.split()
    assert_same_beats(scan, SCAN)
    assert not journal.warnings


def test_an_unflagged_inav_in_the_first_encoding_space_must_be_named():
    form = Form.of(SCAN)
    form.swap_encodings()
    form.set("flags", 0)
    add_flag(form.inav[-1][-1:], 25)
    assert warning_codes(form.split()[1]) == ["inav_finer_than_imaging"]
    scan, journal = form.split(inav_marker="space=0")
    assert_same_beats(scan, SCAN)
    assert not journal.warnings
