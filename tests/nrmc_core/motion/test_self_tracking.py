"""What the cones add to the trace of the iNAVs."""

from dataclasses import replace

import numpy as np
import pytest
from references import relative_error
from stages import Replay, estimated, inav_trace, self_tracked

from nrmc_core import Journal, Settings
from nrmc_core.motion.outliers import at_usual_rhythm, unlike_others
from nrmc_core.motion.self_tracking import at_time_of_imaging
from nrmc_core.simulation import PROTOCOLS, Scanner, Subject, simulate

BREATHING = Subject(seed=9, travel_mm=14, noise=0.01)
ONLY_MOTION = Settings(beat_gains=False, gradient_delays_us=(0, 0, 0), anatomy_extent=1, inav_iterations=4)


def tracking_error_mm(case, source, **settings):
    shifts_mm = self_tracked(case[0], replace(ONLY_MOTION, **settings), motion_source=source).breathing.shifts_mm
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
    found_mm = at_time_of_imaging(shifts_mm, times_s, 0.2)
    assert np.flatnonzero(np.isnan(found_mm).any(axis=1)).tolist() == [12]
    assert np.nanmax(abs(found_mm - np.outer(np.sin(times_s), [6, 1, 0]))[1:]) < 0.15


def test_the_cones_place_the_heart_although_fat_is_bright_in_a_late_inav():
    protocol = replace(PROTOCOLS["demo"], states=8, coils=4)  # Coarser voxels merge the fat with the heart.
    case = simulate(protocol, BREATHING, scanner=Scanner(fat=1.5, breathes_on=True, repetition_ms=9))
    source = Replay(inav_trace(case[0], ONLY_MOTION))
    assert tracking_error_mm(case, source) < 0.45 * tracking_error_mm(case, source, inav_lag_ms=0, further_modes=0)


def test_the_change_to_the_trace_is_reported_unless_none_was_sought(minute):
    def inferred(**settings):
        ended = estimated(minute, replace(ONLY_MOTION, refinement_steps=1, **settings), journal := Journal())
        return journal.inferred, ended.breathing.shifts_mm

    unmoved, given_mm = inferred(scanner_corrections=False)
    assert not {"trace_change_mm", "further_modes_mm"} & set(unmoved)
    moved, shifts_mm = inferred(inav_lag_ms=200, further_modes=1, motion="translation")
    assert moved["trace_change_mm"] == pytest.approx(np.linalg.norm((shifts_mm - given_mm).std(axis=0)), abs=0.01)
    assert moved["trace_change_mm"] > 0.5
    assert "further_modes_mm" not in moved


def further_modes(scan, **settings):
    """What the centre of k-space showed, the journal's findings after refinement, and its held-out residual without."""
    options, alone = replace(ONLY_MOTION, refinement_steps=3, states=6, **settings), Journal()
    breathing = estimated(scan, options, journal := Journal()).breathing
    shown_mm = breathing.further_mm[breathing.bins >= 0].std(axis=0).round(2).tolist()
    estimated(scan, replace(options, further_modes=0), alone)
    return shown_mm, journal.inferred, alone.inferred["held_out_residuals"]["refined"]


def test_a_chest_that_breathes_apart_gets_a_mode_of_its_own(flawed):
    shown_mm, found, without = further_modes(flawed(replace(BREATHING, seed=6, noise=0.001, chest_mm=5))[0])
    assert max(shown_mm) > 1
    assert found["further_modes_mm"] == shown_mm
    assert found["held_out_residuals"]["refined"] < 0.95 * without


def test_a_mode_that_predicts_no_better_is_dropped_unless_it_was_asked_for(flawed, monkeypatch):
    monkeypatch.setattr("nrmc_core.motion.amplitudes.SMALLEST_MM", 0)
    shown_mm, found, without = further_modes(flawed(BREATHING)[0])
    assert shown_mm
    assert found["further_modes_mm"] == []
    assert found["further_modes_residual"] > 0.99
    assert found["held_out_residuals"]["refined"] < 1.02 * without
    settings, journal = replace(ONLY_MOTION, refinement_steps=3, states=6, further_modes=2), Journal()
    estimated(flawed(BREATHING)[0], settings, journal)
    found = journal.inferred
    assert len(found["further_modes_mm"]) == 2
    assert "further_modes_residual" not in found


def test_gradient_delays_do_not_skew_the_inavs(flawed):
    def mean_inav(scan, **settings):
        return self_tracked(
            scan, replace(ONLY_MOTION, inav_lag_ms=0, further_modes=0, **settings)
        ).breathing.mean_inavs[0]

    sound, delayed = mean_inav(flawed()[0]), flawed(delays_us=(14.0, -9.0, 6.0), slab_degrees=(-25, 40, 15))[0]
    left = relative_error(mean_inav(delayed), sound)
    assert relative_error(mean_inav(delayed, gradient_delays_us=()), sound) < 0.2 * left


def test_a_short_beat_is_not_unlike_the_others_but_a_cough_is():
    random = np.random.default_rng(0)
    intervals_s, (water, fat, cough) = random.uniform(0.97, 1.03, 60), random.uniform(0, 1, (3, 200))
    intervals_s[[10, 30, 50]] = 0.76
    hearts, shifts_mm = np.outer(intervals_s, water) + 2 * fat, random.normal(size=(60, 3))
    hearts[20] += 0.5 * cough
    assert np.flatnonzero(unlike_others(shifts_mm, hearts)).tolist() == [10, 20, 30, 50]
    assert np.flatnonzero(unlike_others(shifts_mm, at_usual_rhythm(hearts, np.cumsum(intervals_s)))).tolist() == [20]
