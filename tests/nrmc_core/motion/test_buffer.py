"""The buffer by respiratory bin, and navigators with a geometry of their own."""

import logging
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from stages import Replay, buffered, estimated, fed

from nrmc_core import Grid, Heartbeat, InputError, NavigatorGeometry, Readouts, Settings, Trace, pipeline, reconstruct
from nrmc_core.data.scan import LABELS
from nrmc_core.motion.binning import respiratory_bins
from nrmc_core.motion.buffer import FIRST_SORT, Bins
from nrmc_core.online import Schedule

PLAIN = Settings(bins=3, scanner_corrections=False)


def breaths_mm(count):
    depths = np.sin(0.7 * np.arange(count)) ** 4 + np.random.default_rng(0).normal(0, 0.01, count)
    return np.outer(depths, [-10, 3, 1])


class Prompt(Replay):
    """It knows each beat's position as soon as the beat has come."""

    count = 0

    def add(self, beat):
        self.count += 1

    def first_shift_mm(self, beat):
        return self.known.shifts_mm[beat]

    def trace_so_far(self):
        return Trace(self.known.shifts_mm[: self.count])


def test_a_beat_joins_the_nearest_bin_as_it_arrives():
    bins, shifts_mm = Bins(PLAIN), breaths_mm(FIRST_SORT)
    for beat, shift_mm in enumerate(shifts_mm):
        assert not len(bins.sizes)
        bins.add(beat, shift_mm)
    sizes = bins.sizes.copy()
    bins.add(FIRST_SORT, np.array([-11.0, 3, 1]))
    bins.add(FIRST_SORT + 2, np.zeros(3))
    assert bins.of_beats(FIRST_SORT + 3).tolist() == [*respiratory_bins(shifts_mm, 3), 2, -1, 0]
    assert (bins.sizes - sizes).tolist() == [1, 0, 1]


def test_the_beats_are_sorted_again_when_the_breathing_deepens_and_the_sizes_are_logged(caplog):
    bins, shifts_mm = Bins(PLAIN), breaths_mm(81) * np.where(np.arange(81) < FIRST_SORT, 0.3, 1)[:, None]
    with caplog.at_level(logging.INFO, "nrmc"):
        for beat, shift_mm in enumerate(shifts_mm):
            bins.add(beat, shift_mm)
    assert respiratory_bins(shifts_mm[:FIRST_SORT], 3).max() == 2 > bins.of_beats(FIRST_SORT).max()
    np.testing.assert_array_equal(bins.of_beats(81), respiratory_bins(shifts_mm, 3))
    assert len(caplog.messages) == 5
    assert caplog.messages[-1] == f"respiratory bins after 81 beats: {', '.join(map(str, bins.sizes))}"


def test_the_inavs_fill_the_bins_before_the_scan_ends(tiny):
    scan, truth = tiny
    bins = buffered(scan, replace(PLAIN, inav_iterations=2)).bins.of_beats(len(scan.beats))
    assert set(bins) == {0, 1, 2}
    assert np.corrcoef(bins, -truth.shifts_mm[:, 0])[0, 1] > 0.85


def test_registration_reads_the_buffers_bins_during_the_scan(minute):
    """They are made to differ from those that k-means would give, which must then not be used."""
    beats = [replace(beat, time_s=float(index)) for index, beat in enumerate(2 * list(minute.beats))]
    source, in_turn = Prompt(Trace(breaths_mm(len(beats)))), np.arange(len(beats)) % 2
    with (
        mock.patch.object(Bins, "of_beats", lambda _, count: in_turn[:count]),
        mock.patch.object(pipeline, "register", wraps=pipeline.register) as register,
    ):
        schedule = Schedule(first_beat=FIRST_SORT)
        fed(replace(minute, beats=beats), replace(PLAIN, further_modes=0), None, schedule, motion_source=source).close()
    np.testing.assert_array_equal(register.call_args.args[1].bins, in_turn[:FIRST_SORT])


def test_a_beat_without_imaging_or_a_position_is_in_no_bin(minute):
    beats, shifts_mm = [*minute.beats, *minute.beats], breaths_mm(2 * len(minute.beats))
    beats[3], shifts_mm[5] = replace(beats[3], imaging=None), np.nan
    beats = [replace(beat, time_s=float(index)) for index, beat in enumerate(beats)]
    buffer = buffered(replace(minute, beats=beats), PLAIN, motion_source=Prompt(Trace(shifts_mm)))
    assert np.flatnonzero(buffer.bins.of_beats(len(beats)) < 0).tolist() == [3, 5]
    assert set(range(len(beats))) - set(buffer.close(()).imaging) == {3, 5}


def test_a_buffer_is_closed_once(minute):
    buffer = buffered(minute, Settings(motion="none"))
    assert len(buffer.close(()).imaging) == len(minute.beats)
    for late in (lambda: buffer.close(()), lambda: buffer.add(minute.beats[1])):
        with pytest.raises(RuntimeError, match="already been closed"):
            late()


CORONAL = NavigatorGeometry(np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]]), (10.0, 0.0, 0.0))
"""Its slice direction is the imaging's phase direction, and it is read along the imaging's slices."""


def with_coronal_inavs(scan, shifts_mm, geometry=CORONAL):
    """Each is a Cartesian projection of two Gaussian blobs, which move by `shifts_mm` along the imaging's axes."""
    grid = Grid((1, 24, 24), (100.0, 240.0, 240.0))
    per_mm = np.stack(np.meshgrid([0], *2 * [np.fft.fftshift(np.fft.fftfreq(24, 10))], indexing="ij"), -1).reshape(
        -1, 3
    )

    def inav(shift_mm):
        centres_mm = np.array([[0, 12, -10], [0, -14, 8]]) + geometry.axes @ shift_mm
        signal = (
            np.exp(-2j * np.pi * per_mm @ centres_mm.T) @ [1, 0.7] * np.exp(-2 * (np.pi * 14) ** 2 * (per_mm**2).sum(1))
        )
        return Readouts(np.outer([1, 0.5j], signal).astype(np.complex64), per_mm.astype(np.float32), np.full(24, 24))

    beats = [Heartbeat(beat.time_s, beat.imaging, inav(each)) for beat, each in zip(scan.beats, shifts_mm, strict=True)]
    return replace(scan, beats=beats, inav_grid=grid, inav_geometry=geometry)


@pytest.mark.parametrize("settings", [{}, {"heart_centre_mm": (0, 60, 10)}], ids=["found", "given"])
def test_a_coronal_inav_gives_the_two_axes_that_it_sees(minute, settings):
    true_mm = breaths_mm(len(minute.beats)) * [1, 1, 4]
    scan = with_coronal_inavs(minute, true_mm)
    found_mm = estimated(scan, Settings(motion="translation", **settings)).breathing.shifts_mm
    np.testing.assert_allclose(found_mm[:, 1], 0, atol=1e-9)
    assert (found_mm - true_mm)[:, [0, 2]].std(axis=0).max() < 0.2


def test_a_navigators_axes_must_be_orthonormal(minute):
    scan = with_coronal_inavs(minute, breaths_mm(len(minute.beats)), NavigatorGeometry(2 * np.eye(3)))
    with pytest.raises(InputError, match="orthonormal"):
        reconstruct(scan)


def test_labels_follow_their_readouts_into_the_final_problem(minute):
    def labelled(index, beat):
        labels = np.zeros(len(beat.imaging.lengths), LABELS)
        labels["echo"], labels["repetition"] = np.arange(len(labels)), index
        return replace(beat, imaging=replace(beat.imaging, labels=labels))

    scan = replace(minute, beats=[labelled(*each) for each in enumerate(minute.beats)])
    problem, motion = estimated(scan, Settings(motion="none")).solvable
    readouts, count = (
        problem.coarsened(20).data.samples(motion.states[0]).readouts,
        len(minute.beats[0].imaging.lengths),
    )
    assert readouts.labels["repetition"].tolist() == np.repeat(np.arange(len(scan.beats)), count).tolist()
    odd = readouts.select_readouts(readouts.labels["echo"] % 2 == 1)
    assert set(odd.labels["echo"]) == set(range(1, count, 2))
