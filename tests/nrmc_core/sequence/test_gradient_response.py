from dataclasses import replace

import numpy as np
import pytest

from nrmc_core import Readouts
from nrmc_core.sequence.response import GradientResponse
from nrmc_core.simulation import PROTOCOLS, Scanner
from nrmc_core.simulation.playout import play, to_gradient_axes

DELAYS_US = np.array([7.0, -4.5, 2.0])


@pytest.fixture(scope="module")
def beat():
    """Its readouts as stated, and the trajectory that the simulator's late gradients play."""
    scanner = Scanner(delays_us=tuple(DELAYS_US), slab_degrees=(20, -35, 50))
    block = play(replace(PROTOCOLS["demo"], beats=40), scanner)[0]
    cones, samples, _ = block.stated[3].shape
    readouts = Readouts(
        np.zeros((1, cones * samples), np.complex64), block.stated[3].reshape(-1, 3), np.full(cones, samples),
        np.tile(block.sample_times_s, cones).astype(np.float32), to_gradient_axes=to_gradient_axes(scanner),
    )  # fmt: skip
    return readouts, block.played[3].reshape(-1, 3)


def of_spectrum():
    frequencies_hz = np.linspace(0, 50e3, 501)
    return GradientResponse.of_spectrum(frequencies_hz, np.exp(-2j * np.pi * np.outer(DELAYS_US / 1e6, frequencies_hz)))


@pytest.mark.parametrize("response", [GradientResponse.of_delays(DELAYS_US), of_spectrum()], ids=["delays", "spectrum"])
def test_a_response_gives_the_trajectory_that_was_played(beat, response):
    readouts, played = beat
    np.testing.assert_allclose(response.delays_us, DELAYS_US, atol=0.05)
    error = np.linalg.norm(response.apply(readouts).trajectory_per_mm - played)
    assert error < 0.03 * np.linalg.norm(readouts.trajectory_per_mm - played)


def test_readouts_of_different_lengths_are_each_delayed_alone():
    lengths = np.array([5, 1, 9, 5])
    times_s = np.concatenate([np.arange(n) for n in lengths]).astype(np.float32) * 4e-6
    speeds = np.repeat(np.random.default_rng(0).normal(size=(4, 3)), lengths, axis=0).astype(np.float32)
    readouts = Readouts(np.zeros((1, 20), np.complex64), speeds * times_s[:, None], lengths, times_s)
    delayed = GradientResponse.of_delays([6, 6, 6]).apply(readouts).trajectory_per_mm
    np.testing.assert_allclose(delayed, speeds * np.maximum(times_s - 6e-6, 0)[:, None], atol=1e-10)
