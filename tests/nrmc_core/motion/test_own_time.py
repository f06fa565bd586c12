"""What the cones add to the trace of the iNAVs."""

from dataclasses import replace

import numpy as np
import pytest
from stages import finished

from nrmc_core import Journal, Settings, reconstruct
from nrmc_core.motion.own_time import at_time_of_cones
from nrmc_core.simulation import Subject, image_errors

BREATHING = Subject(seed=9, travel_mm=14, noise=0.01)


def tracking_error_mm(case, **settings):
    shifts_mm = finished(case[0], Settings(motion="translation", **settings)).breathing.shifts_mm
    return np.linalg.norm((shifts_mm - case[1].shifts_mm).std(axis=0))


@pytest.mark.parametrize("inav_first", [False, True])
def test_the_heart_is_placed_at_the_time_of_the_cones_whichever_comes_first(flawed, inav_first):
    case = flawed(BREATHING, breathes_on=True, inav_first=inav_first, repetition_ms=9)
    left = tracking_error_mm(case, inav_lag_ms=0)
    assert tracking_error_mm(case) < 0.6 * left
    assert tracking_error_mm(case, inav_lag_ms=-200 if inav_first else 200) < 0.7 * left


def test_a_given_lag_moves_the_trace_in_time_and_keeps_its_gaps():
    times_s = 0.8 * np.arange(30)
    shifts_mm = np.outer(np.sin(times_s + 0.2), [6, 1, 0])
    shifts_mm[12] = np.nan
    found_mm = at_time_of_cones(shifts_mm, times_s, 0.2)
    assert np.flatnonzero(np.isnan(found_mm).any(axis=1)).tolist() == [12]
    assert np.nanmax(abs(found_mm - np.outer(np.sin(times_s), [6, 1, 0]))[1:]) < 0.15


def test_a_chest_that_breathes_apart_gets_a_mode_of_its_own(flawed, tiny):
    (scan, truth), journal = flawed(replace(BREATHING, chest_mm=5)), Journal()
    chosen, three = reconstruct(scan, journal=journal), reconstruct(scan, Settings(further_modes=0))
    assert len(journal.inferred["further_modes_mm"]) >= 1
    assert image_errors(chosen.image, truth)["outside"] < 0.95 * image_errors(three.image, truth)["outside"]
    assert finished(tiny[0], Settings()).breathing.further_mm is None
