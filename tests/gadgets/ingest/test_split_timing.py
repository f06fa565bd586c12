"""What readouts say of their times, their noise and the gradient axes."""

import numpy as np
import pytest
from input_forms import IMAGING, INAV, SAMPLES, Form, plain_scan
from scipy.spatial.transform import Rotation

SCAN = plain_scan()


def test_samples_know_their_time_in_the_readout_and_in_the_beat():
    form = Form.of(SCAN)
    form.set("sample_time_us", 5, "imaging")
    form.set("sample_time_us", 8, "inav")
    form.set("discard_pre", 2, "imaging")
    form.imaging[7][1].data[0, 4] = np.nan
    beats = form.split(tick_ms=2)[0].beats
    for index in (0, 7):
        imaging, inav, ticks = (
            beats[index].imaging,
            beats[index].inav,
            np.delete(np.arange(IMAGING), [1] * (index == 7)),
        )
        np.testing.assert_allclose(imaging.sample_times_s, np.tile(5e-6 * np.arange(2, SAMPLES), len(ticks)))
        np.testing.assert_allclose(imaging.start_times_s, 2e-3 * ticks, atol=1e-7)
        expected_s = 2e-3 * (IMAGING + np.arange(INAV))[:, None] + 8e-6 * np.arange(SAMPLES)
        np.testing.assert_allclose(inav.times_in_beat_s, expected_s.ravel(), atol=1e-7)


def test_the_clock_may_pass_midnight_within_a_beat():
    form = Form.of(SCAN)
    day, midnight = 86_400 * 400, int(form.imaging[6][2].head["acquisition_time_stamp"])
    for each in form.readouts():
        each.head["acquisition_time_stamp"] = (int(each.head["acquisition_time_stamp"]) - midnight) % day
    np.testing.assert_allclose(form.split()[0].beats[6].imaging.start_times_s, 2.5e-3 * np.arange(IMAGING), atol=1e-7)


def test_what_the_scan_does_not_say_is_none():
    form = Form.of(SCAN)
    form.noise = []
    for field in ("sample_time_us", "acquisition_time_stamp", "read_dir"):
        form.set(field, 0)
    imaging = form.split()[0].beats[2].imaging
    unknown = imaging.sample_times_s, imaging.start_times_s, imaging.times_in_beat_s, imaging.noise_std
    assert (*unknown, imaging.to_gradient_axes) == (None,) * 5


def test_the_noise_level_follows_each_roles_dwell_time():
    form = Form.of(SCAN)
    for each in form.noise:
        each.data[1] *= 3
    form.set("sample_time_us", 1, "imaging")
    form.set("sample_time_us", 16, "inav")
    beat, at_4_us = form.split()[0].beats[8], np.sqrt(np.mean(abs(SCAN.noise) ** 2, axis=1)) * [1, 3]
    np.testing.assert_allclose(beat.imaging.noise_std, 2 * at_4_us, rtol=1e-5)
    np.testing.assert_allclose(beat.inav.noise_std, at_4_us / 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("position", "left", "back", "head"),
    [
        ("HFS", "+x", "-y", "-z"),
        ("", "+x", "-y", "-z"),
        ("HFP", "-x", "+y", "-z"),
        ("FFS", "-x", "-y", "+z"),
        ("FFP", "+x", "+y", "+z"),
        ("HFDR", "+y", "+x", "-z"),
        ("HFDL", "-y", "-x", "-z"),
        ("FFDR", "+y", "-x", "+z"),
        ("FFDL", "-y", "+x", "+z"),
    ],
)
def test_an_oblique_slab_knows_the_gradient_axes(position, left, back, head):
    form, (read, phase, slice_) = Form.of(SCAN), Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
    form.xml = form.xml.replace(b">HFS<", f">{position}<".encode())
    for field, direction in {"read_dir": read, "phase_dir": phase, "slice_dir": slice_}.items():
        form.set(field, direction)
    patient_axes = np.array([int(f"{sign}1") * np.eye(3)["xyz".index(axis)] for sign, axis in (left, back, head)])
    beat = form.split()[0].beats[4]
    for block in (beat.imaging, beat.inav):
        np.testing.assert_allclose(block.to_gradient_axes.T, [slice_, phase, read] @ patient_axes, atol=1e-6)
