"""What the cones add to the trace of the iNAVs."""

from dataclasses import replace

import numpy as np
import pytest
from stages import Replay, finished, inav_trace

from nrmc_core import Journal, Settings
from nrmc_core.motion.own_time import at_time_of_cones
from nrmc_core.simulation import Subject

BREATHING = Subject(seed=9, travel_mm=14, noise=0.01)
ONLY_MOTION = Settings(beat_gains=False, gradient_delays_us=(0, 0, 0), anatomy_extent=1, inav_iterations=4)


def tracking_error_mm(case, source, **settings):
    shifts_mm = finished(case[0], replace(ONLY_MOTION, **settings), motion_source=source).breathing.shifts_mm
    return np.linalg.norm((shifts_mm - case[1].shifts_mm).std(axis=0))


@pytest.mark.parametrize("inav_first", [False, True])
def test_the_heart_is_placed_at_the_time_of_the_cones_whichever_comes_first(flawed, inav_first):
    case = flawed(BREATHING, breathes_on=True, inav_first=inav_first, repetition_ms=9)
    source = Replay(inav_trace(case[0], ONLY_MOTION))
    left = tracking_error_mm(case, source, inav_lag_ms=0, further_modes=0)
    assert tracking_error_mm(case, source) < 0.6 * left
    assert tracking_error_mm(case, source, inav_lag_ms=-200 if inav_first else 200, further_modes=0) < 0.7 * left


def test_a_given_lag_moves_the_trace_in_time_and_keeps_its_gaps():
    times_s = 0.8 * np.arange(30)
    shifts_mm = np.outer(np.sin(times_s + 0.2), [6, 1, 0])
    shifts_mm[12] = np.nan
    found_mm = at_time_of_cones(shifts_mm, times_s, 0.2)
    assert np.flatnonzero(np.isnan(found_mm).any(axis=1)).tolist() == [12]
    assert np.nanmax(abs(found_mm - np.outer(np.sin(times_s), [6, 1, 0]))[1:]) < 0.15


def test_a_chest_that_breathes_apart_gets_a_mode_of_its_own(flawed):
    scan, journal = flawed(replace(BREATHING, chest_mm=5))[0], Journal()
    ended = finished(scan, replace(ONLY_MOTION, refinement_steps=3, states=6), journal)
    assert max(journal.inferred["further_modes_mm"]) > 1

    def held_out_residual(breathing):
        replace(ended, breathing=breathing).estimate_motion("nonrigid")
        return journal.inferred["held_out_residuals"]["refined"]

    assert held_out_residual(ended.breathing) < 0.95 * held_out_residual(replace(ended.breathing, further_mm=None))
