"""Each flaw of the simulated scanner against what it must do to the flawless data."""

from dataclasses import replace

import numpy as np
import pytest
from references import relative_error

from nrmc_core import InputError
from nrmc_core.simulation import PROTOCOLS, Scanner, Subject, simulate

PROTOCOL = replace(PROTOCOLS["tiny"], beats=5, coils=2, states=1)
STILL = Subject(travel_mm=0, noise=0)


def cones(**flaws):
    return [beat.imaging for beat in simulate(PROTOCOL, STILL, scanner=Scanner(**flaws))[0].beats]


@pytest.fixture(scope="module")
def sound():
    return cones()


def test_a_delay_of_one_dwell_time_moves_the_data_by_a_sample_and_not_the_trajectory(sound):
    dwell_us, shape = 1e6 * float(sound[0].sample_times_s[1]), (2, len(sound[0].lengths), -1)
    late = cones(delays_us=(dwell_us,) * 3, slab_degrees=(10, 50, -20))[2]
    np.testing.assert_array_equal(late.trajectory_per_mm, sound[2].trajectory_per_mm)
    assert relative_error(late.data.reshape(shape)[..., 1:], sound[2].data.reshape(shape)[..., :-1]) < 2e-3


def test_a_frequency_turns_each_readout_and_a_jump_scales_the_later_beats(sound):
    for beat, found in enumerate(cones(centre_hz=80, receiver_jump=2j)):
        turn = np.exp(-2j * np.pi * 80 * found.sample_times_s) * (2j if beat >= 3 else 1)
        assert relative_error(found.data, sound[beat].data * turn) < 1e-4


def test_water_fades_and_fat_recovers_over_a_beat(sound):
    def centres(readouts):
        return readouts.data[0, :: readouts.lengths[0]]

    water = abs(centres(cones(fading=0.3)[0]) / centres(sound[0]))
    assert water.mean() == pytest.approx(1, abs=1e-3)
    assert water[-1] / water[0] == pytest.approx(0.71, abs=0.01)
    fat = abs(centres(cones(fat=2)[0]) - centres(cones(fat=1)[0]))
    assert (np.diff(fat) > 0).all()
    assert fat[-1] > 5 * fat[0]


@pytest.mark.parametrize("flaw", [{"oversampling": 0.5}, {"repetition_ms": 1}, {"fat": -1}, {"tesla": 0}], ids=str)
def test_an_impossible_scanner_is_refused(flaw):
    with pytest.raises(InputError, match=next(iter(flaw))):
        Scanner(**flaw)
