from dataclasses import replace

import numpy as np
import pytest

from nrmc_core.errors import InputError
from nrmc_core.simulation import PROTOCOLS, Subject
from nrmc_core.simulation.anatomy import Anatomy
from nrmc_core.simulation.breathing import breathe
from nrmc_core.simulation.canvas import open_mesh_mm
from nrmc_core.simulation.deformation import displacement_mm, heart_shifts_mm

GRID = PROTOCOLS["tiny"].grid
ANATOMY = Anatomy.draw(GRID, Subject(), np.random.default_rng(0))


def trace_of(beats=200, **subject):
    return breathe(beats, Subject(**subject), np.random.default_rng(1))


def test_the_heart_rests_at_end_expiration_and_sinks_from_it():
    heights_mm = np.sort(heart_shifts_mm(ANATOMY, trace_of().poses_mm)[:, 0])
    assert abs(heights_mm[-90:].mean()) < 0.05
    assert np.ptp(heights_mm[-90:]) < 3
    assert 10 < -heights_mm[0] < 15


def test_ectopic_beats_do_not_draw_end_expiration_into_the_breath():
    rests_mm = [trace_of(ectopic_beats=count).poses_mm[:, 0].min() for count in (0, 66)]
    assert rests_mm[1] == pytest.approx(rests_mm[0], abs=0.2)


def test_the_diaphragm_outruns_the_heart_the_chest_lifts_and_the_spine_is_still():
    places_mm = [ANATOMY.heart_centre_mm, (-40, 0, -40), (0, 3 - ANATOMY.body_radii_mm[0], 0)]
    places_mm = np.array([*places_mm, (0, ANATOMY.spine_phase_mm, 0)])
    heart, diaphragm, chest, spine = np.transpose(displacement_mm(ANATOMY, (12, 12, 0, 0, 0, 0), places_mm.T))
    assert diaphragm[0] < 1.3 * heart[0] < 0
    assert chest[1] < -2
    assert not spine.any()


def test_no_beat_folds_the_tissue():
    trace = trace_of(15, sighs=1, coughs=1, ectopic_beats=1)
    for pose_mm in trace.poses_mm:
        moved_mm = displacement_mm(ANATOMY, pose_mm, open_mesh_mm(GRID))
        slopes = np.array([np.gradient(component, *GRID.voxel_mm) for component in moved_mm])
        assert np.linalg.det(np.eye(3) - np.moveaxis(slopes, (0, 1), (-2, -1))).min() > 0


def test_organs_that_slide_sink_fully_right_up_to_the_chest_wall():
    places_mm = [np.zeros(200), np.linspace(-ANATOMY.body_radii_mm[0], -30, 200), np.zeros(200)]
    shearing, sliding = (
        displacement_mm(replace(ANATOMY, sliding=each), (12, 0, 0, 0, 0, 0), places_mm)[0] for each in (False, True)
    )
    assert abs(np.diff(sliding)).max() > 5 * abs(np.diff(shearing)).max()
    assert sliding[[0, -1]] == pytest.approx(shearing[[0, -1]])


def test_a_bulk_shift_is_slow_and_breaths_may_differ_in_depth():
    slip_mm = heart_shifts_mm(ANATOMY, trace_of(travel_mm=0, bulk_shift_mm=3).poses_mm)
    np.testing.assert_allclose(slip_mm - slip_mm[0], np.outer(np.linspace(0, 3, 200), [0, 0, 1]), atol=1e-6)
    even, uneven = (np.ptp(trace_of(depth_spread=spread).poses_mm[:, 0]) for spread in (0, 0.5))
    assert even == pytest.approx(12, abs=0.1)
    assert 16 < uneven < 18


def test_irregular_breathing():
    depths_mm = trace_of().poses_mm[:, 0]
    assert trace_of(sighs=2).poses_mm[:, 0].max() > 1.3 * depths_mm.max()
    assert np.ptp(trace_of(drift_mm=5).poses_mm[:, 0] - depths_mm) == pytest.approx(5)
    assert not trace_of(travel_mm=0).poses_mm.any()
    coughed = trace_of(coughs=1)
    assert coughed.poses_mm[coughed.coughing, 0].min() > depths_mm.max()


def test_irregular_heartbeats():
    trace = trace_of(ectopic_beats=1, skipped_beats=1)
    intervals_s = np.diff(trace.times_s)
    assert trace.ectopic[1 + intervals_s.argmin()]
    assert intervals_s.max() > 1.8 * np.median(intervals_s)


@pytest.mark.parametrize("subject", [{"coughs": 100}, {"travel_mm": -1}, {"noise": np.nan}])
def test_an_impossible_subject_is_refused(subject):
    with pytest.raises(InputError):
        trace_of(**subject)
