"""Spikes, dead coils and a faulty noise scan."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import Form, assert_same_beats, plain_scan, warning_codes

from gadgets.mrd.header import parse_header
from gadgets.split import split_heartbeats
from nrmc_core.data.scan import Grid, Heartbeat, Readouts, Scan
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

GRID = Grid((1, 64, 64), (8.0, 256.0, 256.0))
SAMPLES, PER_BEAT = 128, 8
GAINS = np.array([1, 0.5j, -0.2], np.complex64)


def noise(count, seed):
    return 1e-4 * np.random.default_rng(seed).normal(size=(len(GAINS), count, 2)).astype("f4").view("c8")[..., 0]


def acquire(cycles, seed, width=0.6):
    """A sharp rectangle, whose k-space has a bright centre and two ridges; `cycles` is [readout, sample, 2] per FOV."""
    signal = np.sinc(width * cycles).prod(axis=-1).ravel().astype(np.float32)
    trajectory = np.pad(cycles.reshape(-1, 2) / 256, ((0, 0), (1, 0))).astype(np.float32)
    lengths = np.full(len(cycles), cycles.shape[1])
    return Readouts(GAINS[:, None] * signal + noise(len(signal), seed), trajectory, lengths)


def spokes(angles):
    return np.linspace(0, 32, SAMPLES)[:, None] * np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]


def radial_scan():
    inav = spokes(np.arange(PER_BEAT) * np.pi / 4 + 0.1)
    imaging = spokes(2.39996 * np.arange(10 * PER_BEAT)).reshape(10, PER_BEAT, SAMPLES, 2)
    beats = [Heartbeat(0.9 * n, acquire(block, n), acquire(inav, 100 + n)) for n, block in enumerate(imaging)]
    return Scan(GRID, beats, GRID, noise(600, 99))


SCAN = radial_scan()


def without_coil(scan, coil):
    def cut(block):
        return replace(block, data=np.delete(block.data, coil, 0))

    return replace(scan, beats=[Heartbeat(beat.time_s, cut(beat.imaging), cut(beat.inav)) for beat in scan.beats])


@pytest.mark.parametrize(("beat", "scale"), [(0, 1e-20), (8, 1e20)])
@pytest.mark.parametrize(
    ("samples", "size"), [(100, 0.2), (-1, 0.2), (np.s_[60:90], 1), (0, 10), (8, 1e6), (np.s_[:], 1e3)], ids=str
)
def test_a_spiked_readout_is_left_out_and_counted(samples, size, beat, scale):
    form = Form.of(SCAN)
    form.imaging[beat][2].data[1, samples] += size
    for each in form.readouts():
        each.data *= scale
    scan, journal = form.split()
    kept = np.delete(SCAN.beats[beat].imaging.data, np.s_[2 * SAMPLES : 3 * SAMPLES], 1)
    np.testing.assert_array_equal(scan.beats[beat].imaging.data, kept * scale)
    assert journal.inferred["readouts_left_out"] == {"spikes": 1}
    assert warning_codes(journal) == ["readouts_spiked"]


def test_a_spike_costs_the_whole_inav_unless_spikes_are_kept():
    form = Form.of(SCAN)
    form.inav[4][1].data[0, 70] = 5
    scan, journal = form.split()
    assert [beat.inav is None for beat in scan.beats] == [number == 4 for number in range(10)]
    assert journal.inferred["readouts_left_out"] == {"spikes": PER_BEAT}
    assert not form.split(spiked_readouts="keep")[1].warnings


def test_ridges_and_the_approach_to_the_steady_state_are_no_spikes():
    form = Form.of(SCAN)
    for number, each in enumerate(form.readouts("imaging")):
        each.data *= 1 + 30 * 0.8**number
    assert not form.split()[1].warnings


@pytest.mark.parametrize("lines_per_beat", [2, 64])
@pytest.mark.parametrize("width", [0.3, 0.6, 0.9, 1])
def test_a_centre_that_one_readout_crosses_is_kept(width, lines_per_beat):
    """At a width of 1, the centre is the only sample with any signal."""
    lines = np.stack(np.meshgrid(*[np.arange(-32, 32)] * 2, indexing="ij"), -1).reshape(-1, lines_per_beat, 64, 2)
    scan = Scan(GRID, [Heartbeat(0.9 * n, acquire(block, n, width)) for n, block in enumerate(lines)])
    form = Form.of(scan)
    assert_same_beats(form.split(motion="none")[0], scan)
    form.readouts()[50].data[0, 9] = 2
    assert form.split(motion="none")[1].inferred["readouts_left_out"] == {"spikes": 1}


@pytest.mark.parametrize("noise_scan", [True, False])
@pytest.mark.parametrize("level", [0, 1e-6, 1, 1e5, np.nan])
def test_a_dead_coil_is_left_out_and_reported(level, noise_scan):
    """The coil holds nothing but its noise, times `level`."""
    form = Form.of(SCAN if noise_scan else replace(SCAN, noise=None))
    for seed, each in enumerate(form.noise + form.readouts()):
        each.data[1] = level * noise(each.data.shape[1], seed)[0]
    scan, journal = form.split()
    assert_same_beats(scan, without_coil(SCAN, 1))
    np.testing.assert_array_equal(scan.noise, SCAN.noise[[0, 2]] if noise_scan else None)
    assert (journal.inferred["dead_coils"], warning_codes(journal)) == ([1], ["dead_coils"])


def test_a_coil_that_fails_midway_is_reported():
    form = Form.of(SCAN)
    for each in form.readouts("imaging")[6 * PER_BEAT :]:
        each.data[2] = 0
    ((code, message),) = (warning.values() for warning in form.split()[1].warnings)
    assert code == "coils_interrupted"
    assert "4 heartbeats" in message
    assert "coil 2 of 3" in message


@pytest.mark.parametrize("value", [np.nan, np.inf, 1.0])
def test_bad_noise_samples_are_left_out(value):
    form = Form.of(SCAN)
    form.noise[0].data[1, 5] = value
    scan, journal = form.split()
    np.testing.assert_array_equal(scan.noise, np.delete(SCAN.noise, 5, 1))
    assert warning_codes(journal) == ["noise_samples_left_out"]


@pytest.mark.parametrize("value", [np.nan, 0])
def test_a_noise_scan_that_lacks_a_live_coil_is_not_used(value):
    form = Form.of(plain_scan())
    for each in form.noise:
        each.data[1] = value
    scan, journal = form.split()
    assert (scan.noise, warning_codes(journal)) == (None, ["noise_missing"])


@pytest.mark.parametrize("follows_motion", [False, True])
def test_a_scan_without_inavs_is_judged_on_its_first_beats_whether_or_not_one_was_awaited(follows_motion):
    form, journal = Form.of(replace(SCAN, beats=[replace(beat, inav=None) for beat in SCAN.beats])), Journal()
    for each in form.readouts()[: 3 * PER_BEAT]:
        each.data[1] = 0
    _, *beats, _ = split_heartbeats(form.readouts(), parse_header(form.xml), Settings(), journal, follows_motion)
    assert (len(beats), journal.inferred["dead_coils"], warning_codes(journal)) == (
        len(SCAN.beats),
        [1],
        ["dead_coils"],
    )
