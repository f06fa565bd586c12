"""What samples carry stays with them."""

from dataclasses import replace

import numpy as np
from references import random_complex, random_trajectory

from nrmc_core import Readouts

READOUTS = Readouts(
    random_complex((3, 6)),
    random_trajectory(6, 3),
    np.array([2, 1, 3]),
    sample_times_s=np.array([0, 1, 0, 0, 1, 2.0]),
    start_times_s=np.array([10, 20, 30.0]),
    noise_std=np.array([1, 2, 3.0]),
    to_gradient_axes=np.eye(3)[::-1],
)


def test_times_follow_the_samples_and_the_readouts_that_are_kept():
    samples = READOUTS.select(np.array([0, 1, 0, 1, 0, 1], bool))
    assert (samples.lengths.tolist(), samples.times_in_beat_s.tolist()) == ([1, 0, 2], [11, 30, 32])
    readouts = READOUTS.select_readouts(np.array([0, 1, 1], bool))
    assert (readouts.lengths.tolist(), readouts.times_in_beat_s.tolist()) == ([1, 3], [20, 30, 31, 32])
    np.testing.assert_array_equal(readouts.data, READOUTS.data[:, 2:])


def test_noise_follows_the_coils_that_are_kept():
    kept = READOUTS.select_coils(np.array([1, 0, 1], bool))
    assert kept.noise_std.tolist() == [1, 3]
    np.testing.assert_array_equal(kept.data, READOUTS.data[::2])


def test_joining_keeps_only_what_holds_for_all():
    alike = Readouts.join([READOUTS, READOUTS.moved_back(np.ones(3))])
    assert alike.times_in_beat_s.tolist() == [10, 11, 20, 30, 31, 32] * 2
    assert (alike.noise_std.tolist(), alike.to_gradient_axes[0, 2]) == ([1, 2, 3], 1)
    mixed = Readouts.join(
        [READOUTS, replace(READOUTS, start_times_s=None, noise_std=np.ones(3), to_gradient_axes=None)]
    )
    assert (mixed.times_in_beat_s, mixed.noise_std, mixed.to_gradient_axes) == (None, None, None)
    assert len(mixed.sample_times_s) == 12
