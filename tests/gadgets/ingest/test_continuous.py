"""Scans that run on, from their readouts to their frames."""

from dataclasses import replace

import numpy as np
import pytest
from continuous_scans import GRID, REPETITION_S, SAMPLES, form_of, one_block, radial, read, sizes, stack
from input_forms import Form, plain_scan, warning_codes

import nrmc
from gadgets.mrd.header import parse_header
from gadgets.mrd.scan_writer import write_scan
from gadgets.split import split_heartbeats
from nrmc_core.data.frames import in_frames
from nrmc_core.data.scan import Readouts
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

COUNT = 1300


def joined(beats):
    return Readouts.join([beat.imaging for beat in beats])


def restamp(form, stamp):
    for number, each in enumerate(form.readouts()):
        each.head["acquisition_time_stamp"] = stamp(number, int(each.head["acquisition_time_stamp"]))


def assert_as_one_block(form, **settings):
    """The same samples, inferences and warnings as with motion=none. Returns the frames and their journal."""
    start, frames, end, journal = read(form, **settings)
    plain_start, (block,), plain_end, plain_journal = read(form, motion="none", **settings)
    assert (start.continuous, plain_start.continuous, end) == (True, False, plain_end)
    assert journal.warnings == plain_journal.warnings
    assert journal.inferred == plain_journal.inferred | {"frames": journal.inferred["frames"]}
    np.testing.assert_array_equal(joined(frames).data, block.imaging.data)
    np.testing.assert_array_equal(joined(frames).trajectory_per_mm, block.imaging.trajectory_per_mm)
    return frames, journal


def test_written_frames_come_back_with_their_times(tmp_path):
    scan = in_frames(one_block(radial(COUNT)), Settings(frame_ms=160))
    write_scan(tmp_path / "scan.h5", scan)
    found = nrmc.read_scan(tmp_path / "scan.h5", frame_ms=160)
    assert (found.continuous, found.journal.warnings, sizes(found.beats)) == (True, [], [50] * 26)
    assert found.journal.inferred["frames"] == {"readouts": 50, "ms": 160, "repetition_ms": 3.2, "times": "given"}
    times_s = np.concatenate([beat.time_s + beat.imaging.start_times_s for beat in found.beats])
    np.testing.assert_allclose(times_s, REPETITION_S * np.arange(COUNT), atol=0.0013)
    np.testing.assert_array_equal(joined(found.beats).data, joined(scan.beats).data)


def test_frames_come_while_the_scan_runs():
    form = form_of(radial(4000))
    stream = iter(form.readouts())
    messages = split_heartbeats(stream, parse_header(form.xml), Settings(frame_readouts=100), Journal())
    read_ahead = [4000 - stream.__length_hint__() - 100 * number for number, _ in enumerate(messages)][1:-1]
    assert read_ahead[0] < 1300
    assert max(read_ahead[14:]) <= 257


@pytest.mark.parametrize("clocked", [True, False])
def test_an_ecg_beside_the_scan_does_not_cut_it(clocked):
    form = form_of(radial(COUNT), repetition_s=0.004)
    for number, each in enumerate(form.readouts()):
        each.head["physiology_time_stamp"][0] = round((number * 4 + 300) % 850 / 2.5)
    restamp(form, lambda _, stamp: stamp * clocked)
    start, frames, _, journal = read(form)
    assert (start.continuous, sizes(frames), journal.warnings) == (True, [50] * 26, [])


@pytest.mark.parametrize("stamp", [lambda number, _: 0, lambda number, _: 3200 * number], ids=["none", "in us"])
def test_without_usable_stamps_a_readout_takes_4_ms(stamp):
    form = form_of(radial(COUNT))
    restamp(form, stamp)
    frames, journal = assert_as_one_block(form)
    np.testing.assert_allclose([frame.time_s for frame in frames], 0.2 * np.arange(26))
    assert (journal.inferred["frames"]["times"], frames[0].imaging.start_times_s) == ("assumed", None)


@pytest.mark.parametrize(("stated_ms", "taken_ms"), [(8, 8), (900, 4)])
def test_without_stamps_a_plausible_repetition_time_in_the_header_serves(stated_ms, taken_ms):
    form = form_of(radial(COUNT))
    restamp(form, lambda *_: 0)
    form.add_to_header("ismrmrdHeader", f"<sequenceParameters><TR>{stated_ms}</TR></sequenceParameters>")
    assert read(form)[3].inferred["frames"]["repetition_ms"] == taken_ms


def test_a_pause_ends_a_frame_and_opens_a_new_run():
    form = form_of(radial(COUNT + 400), repetition_s=0.004)
    restamp(form, lambda number, stamp: stamp + 2000 * (number >= 420))
    _, frames, _, _ = read(form, skip_per_beat=10)
    assert sizes(frames) == [50] * 8 + [10] + [50] * 25 + [20]
    assert frames[9].time_s == pytest.approx(430 * 0.004 + 5, abs=0.002)


def test_a_triggered_scan_keeps_its_beats_unless_frame_readouts_is_given():
    form = Form.of(plain_scan(inav_grid=None))
    start, beats, _, _ = read(form)
    assert (start.continuous, sizes(beats)) == (False, [6] * 12)
    start, frames, _, _ = read(form, frame_readouts=4)
    assert (start.continuous, sizes(frames)) == (True, [4, 2] * 12)
    form.set("acquisition_time_stamp", 0)
    assert sizes(read(form)[1]) == [6] * 12
    assert not read(Form.of(plain_scan()), frame_readouts=4)[0].continuous


@pytest.mark.parametrize("order", [range(16), [*range(0, 16, 2), *range(1, 16, 2)]], ids=["linear", "interleaved"])
@pytest.mark.parametrize(("frame_ms", "readouts"), [(200, 64), (10, 16)])
def test_a_frame_of_a_stack_is_whole_loops_of_partitions(order, frame_ms, readouts):
    scan = one_block(stack(64, order=order))
    scan.beats[0].imaging.data[:] *= 1 + 4 * np.exp(-np.arange(1024 * SAMPLES) / (100 * SAMPLES))
    frames = in_frames(scan, Settings(frame_ms=frame_ms), journal := Journal()).beats
    assert (set(sizes(frames)), journal.inferred["frames"]["centre_every"]) == ({readouts}, 16)


def test_only_a_single_beat_without_an_inav_is_cut():
    block, with_inav = one_block(radial(120), repetition_s=None), plain_scan(beats=1)
    assert sizes(in_frames(block, Settings()).beats) == [50, 50, 20]
    assert in_frames(block, Settings(motion="none")) is block
    assert all(in_frames(scan, Settings()) is scan for scan in (with_inav, plain_scan(inav_grid=None)))


@pytest.mark.parametrize("kz", ["trajectory", "counter", "pole to pole"])
def test_a_scan_that_works_its_way_through_kspace_is_read_as_one_block_is(kz):
    trajectory = radial(2400, pole_to_pole=True) if kz == "pole to pole" else stack(150, partitions_outside=True)
    form = form_of(trajectory)
    for number, each in enumerate(form.readouts()):
        each.data = np.vstack([each.data, np.float32([np.cos(number * np.arange(SAMPLES))])])
        if kz == "counter":
            each.head["idx"]["kspace_encode_step_2"], each.trajectory = number // 150, each.trajectory[:, :2]
        if kz == "pole to pole":
            each.trajectory = each.trajectory * np.float32([1, 1, GRID.voxel_mm[1] / GRID.voxel_mm[0]])
    form.xml = form.xml.replace(b"<receiverChannels>2", b"<receiverChannels>3")
    form.set("flags", 0)
    for number in (20, 2300):
        form.readouts()[number].data[0, 9] = 1e5
    _, journal = assert_as_one_block(form)
    assert warning_codes(journal)[-2:] == ["dead_coils", "readouts_spiked"]
    assert journal.inferred["readouts_left_out"] == {"spikes": 2}
    assert "centre_every" not in journal.inferred["frames"]


def test_pieces_of_a_readout_are_joined_across_stretches(tmp_path):
    trajectory = radial(400)[:, 1:]
    np.save(tmp_path / "table.npy", trajectory[..., ::-1])
    form = form_of(radial(400))
    form.imaging[0] = [
        replace(each, data=each.data[:, start : start + 4], trajectory=np.empty((4, 0), np.float32))
        for each in form.readouts()
        for start in (1, 5, 9)
    ]
    frames, _ = assert_as_one_block(form, trajectory_file=str(tmp_path / "table.npy"), trajectory_samples="join")
    assert sum(sizes(frames)) == 400
