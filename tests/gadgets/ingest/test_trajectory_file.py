from dataclasses import replace

import h5py
import numpy as np
import pytest
from input_forms import BEATS, IMAGING, INAV, Form, assert_same_beats, plain_scan, warning_codes
from scipy.io import savemat

from nrmc_core.errors import InputError

SCAN = plain_scan()


def stripped():
    """The scan without trajectories, and these as tables [readout, sample, column]."""
    form = Form.of(SCAN)
    tables = {
        "imaging": np.array([each.trajectory for each in form.readouts("imaging")]),
        "inav": np.array([each.trajectory for each in form.inav[0]]),
    }
    for each in form.readouts():
        each.trajectory = each.trajectory[:, :0]
    return form, tables


def save(path, tables):
    if path.suffix == ".npz":
        np.savez(path, **tables)
    elif path.suffix == ".mat":
        savemat(path, {name: table.T for name, table in tables.items()})
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(tables)
    else:
        for name, table in tables.items():
            each = path if name == "imaging" else path.with_stem(path.stem + "_inav")
            if path.suffix == ".npy":
                np.save(each, table)
            else:
                each.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, table.shape[::-1]))} 1 1\n")
                table.astype(np.complex64).tofile(each)
    return str(path)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat", ".cfl"])
@pytest.mark.parametrize("by_counters", [False, True])
def test_every_format_by_order_and_by_counters(tmp_path, suffix, by_counters):
    form, tables = stripped()
    expected = SCAN
    if by_counters:
        tables["imaging"] = tables["imaging"].reshape(-1, IMAGING, *tables["imaging"].shape[1:]).swapaxes(0, 1)
        for beat, block in enumerate(form.imaging):
            for number, each in enumerate(block):
                each.head["idx"]["kspace_encode_step_1"], each.head["idx"]["kspace_encode_step_2"] = beat, number
        form.imaging[0] = []
        expected = replace(SCAN, beats=[replace(SCAN.beats[0], imaging=None), *SCAN.beats[1:]])
    scan, journal = form.split(trajectory_file=save(tmp_path / f"cones{suffix}", tables))
    assert_same_beats(scan, expected)
    assert journal.inferred["imaging_trajectory_matched_by"] == ("counters" if by_counters else "order")


def test_a_file_sorted_by_the_counter_needs_the_setting(tmp_path):
    form, tables = stripped()
    rows = np.random.default_rng(0).permutation(len(tables["imaging"]))
    for each, row in zip(form.readouts("imaging"), rows, strict=True):
        each.head["idx"]["kspace_encode_step_1"] = row
    in_order = save(tmp_path / "order.npz", tables)
    by_counter = save(tmp_path / "counter.npz", tables | {"imaging": tables["imaging"][np.argsort(rows)]})
    assert warning_codes(form.split(trajectory_file=by_counter)[1]) == ["trajectory_match_assumed"]
    for path, match in ((in_order, "order"), (by_counter, "counters")):
        scan, journal = form.split(trajectory_file=path, trajectory_match=match)
        assert_same_beats(scan, SCAN)
        assert not journal.warnings


def test_a_table_by_beat_needs_counters_or_the_setting(tmp_path):
    form, tables = stripped()
    tables["imaging"] = tables["imaging"].reshape(-1, IMAGING, *tables["imaging"].shape[1:])
    path = save(tmp_path / "k.npz", tables)
    with pytest.raises(InputError, match="trajectory_match=order"):
        form.split(trajectory_file=path)
    assert_same_beats(form.split(trajectory_file=path, trajectory_match="order")[0], SCAN)


def test_a_table_by_beat_warns_if_only_the_readouts_within_a_beat_are_numbered(tmp_path):
    form, tables = stripped()
    tables["imaging"] = tables["imaging"].reshape(-1, IMAGING, *tables["imaging"].shape[1:])
    for number, each in enumerate(form.readouts("imaging")):
        each.head["idx"]["kspace_encode_step_1"] = number % IMAGING
    path = save(tmp_path / "k.npz", tables)
    for match in ("auto", "counters"):
        codes = warning_codes(form.split(trajectory_file=path, trajectory_match=match)[1])
        assert ("trajectory_match_assumed" in codes) == (match == "auto")


def test_an_inav_table_of_four_axes_needs_counters_or_the_setting(tmp_path):
    form, tables = stripped()
    path = save(tmp_path / "k.npz", tables | {"inav": np.array([tables["inav"]] * BEATS)})
    with pytest.raises(InputError, match=r"Every inav readout.*trajectory_match=order"):
        form.split(trajectory_file=path)
    scan, journal = form.split(trajectory_file=path, trajectory_match="order")
    assert_same_beats(scan, SCAN)
    assert not journal.warnings
    for number, each in enumerate(form.readouts("inav")):
        each.head["idx"]["kspace_encode_step_2"], each.head["idx"]["kspace_encode_step_1"] = divmod(number, INAV)
    assert_same_beats(form.split(trajectory_file=path)[0], SCAN)


def test_an_inav_table_with_other_rows_for_later_beats_warns(tmp_path):
    form, tables = stripped()
    path = save(tmp_path / "k.npz", tables | {"inav": np.concatenate([tables["inav"], -tables["inav"]])})
    assert warning_codes(form.split(trajectory_file=path)[1]) == ["inav_trajectory_file_longer"]


def test_rows_left_over_warn(tmp_path):
    form, tables = stripped()
    del form.imaging[-1], form.inav[-1]
    assert warning_codes(form.split(trajectory_file=save(tmp_path / "k.npz", tables))[1]) == ["trajectory_file_longer"]


@pytest.mark.parametrize(
    ("part", "message"),
    [(np.s_[:-1], "more imaging readouts"), (np.s_[:, 1:], "26 samples"), (np.s_[..., :1], "shape"), (0, "one array")],
)
def test_a_table_that_does_not_match_is_refused(tmp_path, part, message):
    form, tables = stripped()
    tables["imaging"] = tables["imaging"][part]
    with pytest.raises(InputError, match=message):
        form.split(trajectory_file=save(tmp_path / "k.npz", tables))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat", ".cfl"])
@pytest.mark.parametrize("content", [None, b"", b"not an array" * 20])
def test_an_unreadable_file_is_refused(tmp_path, suffix, content):
    path = tmp_path / f"k{suffix}"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match="Cannot read trajectory_file"):
        stripped()[0].split(trajectory_file=str(path))
