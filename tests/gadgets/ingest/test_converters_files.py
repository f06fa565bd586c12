"""Scans as converters and scanners leave them. Each must give the plain scan's beats, or a refusal that leads there."""

from dataclasses import replace

import numpy as np
import pytest
from continuous_scans import form_of, stack
from input_forms import GRID, SAMPLES, Form, assert_same_beats, plain_scan, warning_codes, with_counts, with_echoes

import nrmc
from gadgets.chain import read_beats
from gadgets.ingest.saved_order import in_order_of_time
from gadgets.mrd.acquisition import DUMMY, CutOff
from gadgets.mrd.header import parse_header
from nrmc_core import Grid, InputError, Journal, Readouts, Settings
from nrmc_core.runtime.memory import TooLargeError, memory_needed_bytes


def without(scan, leading, trailing):
    def cut(part):
        places = np.arange(part.sample_count) % SAMPLES
        return part.select((places >= leading) & (places < SAMPLES - trailing))

    return replace(scan, beats=[replace(beat, imaging=cut(beat.imaging)) for beat in scan.beats])


@pytest.mark.parametrize(
    ("opening", "trailing"), [((0, 0, 0), 0), ((0.05, 0.5), 0), ((), 1)], ids=["zeros", "recovering", "padded"]
)
def test_samples_that_were_never_measured_are_left_out(opening, trailing):
    form = Form.of(scan := with_echoes(plain_scan()))
    for each in form.readouts("imaging"):
        each.data[:, : len(opening)] *= np.float32(opening)
        each.data[:, SAMPLES - trailing :] = 0
    found, journal = form.split(trajectory_units="normalised")
    assert_same_beats(found, without(scan, len(opening), trailing))
    assert journal.inferred["imaging_samples_left_out"] == {"leading": len(opening), "trailing": trailing}
    assert "inav_samples_left_out" not in journal.inferred


def test_a_spoke_that_begins_at_the_edge_of_k_space_is_weak_there_and_stays_whole():
    form = Form.of(with_echoes(plain_scan()))
    for each in form.readouts():
        each.data, each.trajectory = 1e3 ** np.linspace(0, 1, SAMPLES, dtype="f4") * each.data, each.trajectory[::-1]
    assert "imaging_samples_left_out" not in form.split()[1].inferred


def stack_and_sorted(first_stamp=1000):
    """A stack with its partitions innermost, and the same readouts by partition."""
    readouts = (form := form_of(stack(24))).readouts()
    for number, each in enumerate(readouts):
        each.head["acquisition_time_stamp"] = (first_stamp + 2 * number) % 34_560_000
        each.head["idx"]["kspace_encode_step_1"], each.head["idx"]["kspace_encode_step_2"] = divmod(number, 16)
    return form, replace(form, imaging=[readouts[first::16] for first in range(16)], inav=[[]] * 16)


@pytest.mark.parametrize("first_stamp", [1000, 34_559_900], ids=["by day", "over midnight"])
def test_readouts_that_are_sorted_by_their_counters_are_read_in_order_of_time(tmp_path, first_stamp):
    plain, by_counters = stack_and_sorted(first_stamp)
    expected, journal = plain.split()
    assert "readout_order" not in journal.inferred
    assert_same_beats(nrmc.read_scan(by_counters.write(tmp_path / "sorted.h5")), expected)
    found, journal = by_counters.split()
    assert_same_beats(found, expected)
    assert "readout_order" in journal.inferred


@pytest.mark.parametrize(("shape", "is_sorted"), [((16, 24), True), ((384,), False)], ids=["counters", "order"])
def test_rows_of_a_trajectory_file_stay_with_their_sorted_readouts(tmp_path, shape, is_sorted):
    plain, form = stack_and_sorted()
    rows = np.array([each.trajectory for each in form.readouts()])
    np.save(table := tmp_path / "table.npy", rows.reshape(*shape, *rows.shape[1:]))
    found, journal = form.split(trajectory_file=str(table))
    assert ("readout_order" in journal.inferred) == is_sorted
    assert ("readouts_out_of_order" in warning_codes(journal)) != is_sorted
    expected = Readouts.join([beat.imaging for beat in plain.split()[0].beats])
    joined = Readouts.join([beat.imaging for beat in found.beats])
    places = [dict(zip(each.data[0], each.trajectory_per_mm.tolist(), strict=True)) for each in (joined, expected)]
    assert places[0] == places[1]


def test_a_sorted_stream_is_put_in_order_although_it_opens_with_dummies_and_breaks_off():
    plain, form = stack_and_sorted()
    dummies = [with_counts(each) for each in plain.readouts()[:40]]
    for number, each in enumerate(dummies):
        each.head["acquisition_time_stamp"], each.head["flags"] = 900 + number, DUMMY

    def broken():
        yield from dummies + form.readouts()
        raise CutOff("There was no close.")

    ordered = in_order_of_time(broken(), Settings(), Journal())
    assert all(next(ordered) is each for each in dummies + plain.readouts())
    with pytest.raises(CutOff):
        next(ordered)


def test_readouts_that_come_in_turn_are_held_only_briefly():
    next(in_order_of_time(stream := iter(stack_and_sorted()[0].readouts()), Settings(), Journal()))
    assert len(list(stream)) > 384 - 40


def test_stamps_that_start_again_in_each_heartbeat_do_not_shuffle_a_file(tmp_path):
    form = Form.of(scan := plain_scan())
    for each in form.readouts():
        each.head["acquisition_time_stamp"] = each.head["physiology_time_stamp"][0]
    found = nrmc.read_scan(form.write(tmp_path / "scan.h5"), heartbeat_s=0.9)
    assert "readout_order" not in found.journal.inferred
    np.testing.assert_allclose(found.beats[3].imaging.data, scan.beats[3].imaging.data)


@pytest.fixture
def planned(tmp_path):
    """A scan without trajectories, and the ISMRMRD file of its sequence's script, which has no noise."""
    form, plan = Form.of(plain_scan()), Form.of(plain_scan())
    for ours, theirs in zip(form.readouts(), plan.readouts(), strict=True):
        ours.trajectory, theirs.data = ours.trajectory[:, :0], 0 * theirs.data[:1]
        ours.head = with_counts(ours).head
    return form, replace(plan, noise=[]), tmp_path / "plan.h5"


def test_trajectories_come_from_a_second_ismrmrd_file(planned):
    form, plan, path = planned
    found, journal = form.split(trajectory_file=plan.write(path))
    assert_same_beats(found, plain_scan())
    assert journal.warnings == []
    del form.imaging[-2:], form.inav[-2:]
    assert form.is_partial(trajectory_file=str(path))


@pytest.mark.parametrize("fault", ["more readouts than", "Readout 1 has 26 samples, and in trajectory_file 25"])
def test_a_second_ismrmrd_file_of_other_readouts_is_refused(planned, fault):
    form, plan, path = planned
    if "more" in fault:
        del plan.imaging[-1], plan.inav[-1]
    else:
        first = plan.imaging[0][0]
        first.data, first.trajectory = first.data[:, 1:], first.trajectory[1:]
    with pytest.raises(InputError, match=fault):
        form.split(trajectory_file=plan.write(path))


def test_an_edge_at_one_is_refused_with_the_unit_that_gives_the_plain_scan():
    form = Form.of(scan := plain_scan())
    form.scale(2)
    with pytest.raises(InputError, match="trajectory_units=unit_edge, or"):
        form.split()
    assert_same_beats(form.split(trajectory_units="unit_edge")[0], scan)


def test_radians_per_mm_do_not_pass_for_radians():
    grid = Grid(GRID.shape, tuple(1.08 * n for n in GRID.shape))
    form = Form.of(scan := plain_scan(grid, None))
    form.scale(2 * np.pi / 1.08)
    with pytest.raises(InputError, match="as radians and as rad_per_mm"):
        form.split(motion="none")
    assert_same_beats(form.split(motion="none", trajectory_units="rad_per_mm")[0], scan)


def twice(counter, later):
    """The plain scan, and then the beats of `later` with 1 in that counter."""
    first = plain_scan()
    form = Form.of(replace(first, beats=[*first.beats, *(replace(each, time_s=each.time_s + 10.8) for each in later)]))
    for block in form.imaging[12:]:
        for each in block:
            each.head["idx"][counter] = 1
    return form


@pytest.mark.parametrize("counter", ["repetition", "set"])
def test_repeats_of_the_same_k_space_are_not_summed_unless_that_is_asked_for(counter):
    form = twice(counter, plain_scan().beats)
    with pytest.raises(InputError, match=f"pick={counter}=0; or, to average them, pick={counter}=all"):
        form.split()
    assert_same_beats(form.split(pick=f"{counter}=0")[0], plain_scan())
    both, journal = form.split(pick=f"{counter}=all")
    assert (len(both.beats), "parts_summed" in warning_codes(journal)) == (24, False)


def test_repetitions_that_complement_each_other_are_summed_with_a_warning_unless_they_count_the_beats():
    form = twice("repetition", plain_scan(beats=24).beats[12:])
    for block in form.imaging[12:] + form.inav[12:]:
        for each in block:
            each.head["acquisition_time_stamp"] -= round(10.8 / 0.0025)
    assert "parts_summed" in warning_codes(form.split()[1])
    for number, block in enumerate(form.imaging):
        for each in block:
            each.head["idx"]["repetition"] = number
    assert "parts_summed" not in warning_codes(form.split()[1])


@pytest.mark.parametrize("motion", ["none", "translation"])
def test_a_scan_that_outgrows_the_memory_is_refused_before_its_end(motion):
    """Without motion correction, a scan that never pauses is one heartbeat, and would first be read whole."""
    form, sent = form_of(stack(24)), 0
    grid, coils = parse_header(form.xml).encodings[0].encoded, len(form.readouts()[0].data)
    limit_gb = memory_needed_bytes(grid, coils, Settings(motion=motion), 30_000) / 1e9

    def endless():
        nonlocal sent
        for number in range(20_000):
            readout = with_counts(form.readouts()[number % 384])
            readout.head["acquisition_time_stamp"], readout.head["flags"] = 1 + 2 * number, 0
            sent += readout.data.shape[1]
            yield readout
        raise CutOff("It was read to its end.")

    with pytest.raises(TooLargeError, match="samples or more"):
        list(
            read_beats(parse_header(form.xml), endless(), Settings(motion=motion, memory_limit_gb=limit_gb), Journal())
        )
    assert 30_000 < sent < 60_000
