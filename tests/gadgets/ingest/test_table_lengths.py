import re
from dataclasses import replace

import numpy as np
import pytest
from input_forms import IMAGING, SAMPLES, Form, add_flag, assert_same_beats, plain_scan

from nrmc_core.errors import InputError

SCAN = plain_scan()


@pytest.fixture
def form():
    return Form.of(SCAN)


@pytest.fixture
def table(form):
    """Taken off the imaging readouts."""
    rows = np.array([each.trajectory for each in form.readouts("imaging")])
    for each in form.readouts("imaging"):
        each.trajectory = each.trajectory[:, :0]
    return rows


@pytest.fixture
def split(form, tmp_path):
    def with_table(rows, **settings):
        np.save(tmp_path / "k.npy", rows)
        return form.split(trajectory_file=tmp_path / "k.npy", **settings)[0]

    return with_table


def copy_of(readout, **changes):
    return replace(readout, head=readout.head.copy(), **changes)


def cut_in_pieces(form, edges, counter):
    for block in form.imaging:
        pieces = [[copy_of(each, data=part) for part in np.split(each.data, edges, axis=1)] for each in block]
        block[:] = [piece for group in pieces for piece in group]
        for number, piece in enumerate(block):
            piece.head["scan_counter"] = number
            if counter:
                piece.head["idx"][counter] = number % (len(edges) + 1)


@pytest.mark.parametrize(("edges", "counter"), [([13], "set"), ([10, 20], "segment")])
def test_numbered_pieces_are_joined(form, table, split, edges, counter):
    cut_in_pieces(form, edges, counter)
    assert_same_beats(split(table), SCAN)


def test_pieces_that_nothing_marks_are_joined_only_on_request(form, table, split):
    cut_in_pieces(form, [13], "")
    with pytest.raises(InputError, match=r"13 samples, and trajectory_file has 26 .* split .* trajectory_samples=join"):
        split(table)
    assert_same_beats(split(table, trajectory_samples="join"), SCAN)


def test_rows_may_be_the_pieces(table, split):
    halves = table.reshape(-1, SAMPLES // 2, 3)
    with pytest.raises(InputError, match="each row is split"):
        split(halves)
    assert_same_beats(split(halves, trajectory_samples="join"), SCAN)


@pytest.mark.parametrize(("choice", "padding"), [("start", (0, 3)), ("end", (3, 0))])
@pytest.mark.parametrize("longer", ["readouts", "rows"])
def test_the_longer_is_cut_at_the_end_that_is_named(form, table, split, choice, padding, longer):
    if longer == "rows":
        table = np.pad(table, [(0, 0), padding, (0, 0)])
    for each in form.readouts("imaging") * (longer == "readouts"):
        each.data = np.pad(each.data, [(0, 0), padding], constant_values=9)
    with pytest.raises(InputError, match="trajectory_samples=start or end"):
        split(table)
    assert_same_beats(split(table, trajectory_samples=choice), SCAN)


def test_a_table_on_another_raster_is_resampled(table, split):
    assert_same_beats(split(table[:, ::2], trajectory_samples="resample"), SCAN)


@pytest.mark.parametrize(
    ("blocks", "place", "remedy"),
    [
        (np.s_[:1], 0, "skip_readouts=2"),
        (np.s_[:], 0, "skip_per_beat=2"),
        (np.s_[-1:], IMAGING, "extra_readouts=leave_out"),
    ],
)
def test_extra_readouts_are_counted_and_the_setting_that_is_proposed_mends_it(
    form, table, split, blocks, place, remedy
):
    for block in form.imaging[blocks]:
        block[place:place] = [copy_of(block[min(place, IMAGING - 1)])] * 2
    with pytest.raises(
        InputError, match=f"than the 72 in trajectory_file: {len(form.readouts('imaging'))}\\. .*{remedy}"
    ):
        split(table)
    assert_same_beats(split(table, **dict([remedy.split("=")])), SCAN)


def test_opening_readouts_of_another_length_are_named(form, table, split):
    form.imaging[0][:0] = [copy_of(form.imaging[0][0], data=np.ones((2, 7), np.complex64))] * 3
    with pytest.raises(InputError, match=re.escape("Only the first 3 differ: give --set skip_readouts=3")):
        split(table)
    assert_same_beats(split(table, skip_readouts=3), SCAN)


def test_a_table_may_open_with_rows_that_were_not_measured(table, split):
    assert_same_beats(split(np.concatenate([table[-4:], table]), trajectory_first_row=4), SCAN)


def test_a_table_may_have_rows_for_flagged_readouts_too(form, table, split):
    for block in form.imaging:
        block.insert(0, copy_of(block[0]))
        add_flag(block[:1], 27)
    with_dummies = np.insert(table, range(0, len(table), IMAGING), 0, axis=0)
    with pytest.raises(InputError, match="trajectory_match=all"):
        split(with_dummies)
    assert_same_beats(split(with_dummies, trajectory_match="all"), SCAN)


def test_discarded_samples_stay_discarded_when_a_readout_is_cut(form, table, split):
    for each in form.readouts("imaging"):
        each.data, each.head["discard_pre"] = np.pad(each.data, [(0, 0), (4, 10)], constant_values=9), 4
    assert_same_beats(split(table, trajectory_samples="start"), SCAN)


def test_a_scan_may_stop_between_two_pieces(form, table, split):
    cut_in_pieces(form, [13], "set")
    form.imaging[-1][1:], form.inav[-1] = [], []
    assert_same_beats(split(table), replace(SCAN, beats=SCAN.beats[:-1]))


def test_a_table_may_repeat(table, split):
    found = split(table[:24], extra_readouts="repeat")
    for beat, expected in zip(found.beats, SCAN.beats[:4] * 3, strict=True):
        np.testing.assert_allclose(beat.imaging.trajectory_per_mm, expected.imaging.trajectory_per_mm, atol=1e-6)
