"""Breathing that is found without a navigator, and breathing that must not be."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from gpu_stand_in import stand_in_gpu
from input_forms import warning_codes
from references import relative_error
from stages import estimates, solved
from without_inav import QUICK, STILL, few_patterns, scan_of  # noqa: F401 (a fixture)

from nrmc_core import InputError, Journal, Readouts, Recording, Settings, reconstruct
from nrmc_core.calibration.density import density_weights
from nrmc_core.corrections.gradient_delays import find_delays
from nrmc_core.motion.self_navigation.navigate import COARSE_MM, _rejection_reason
from nrmc_core.motion.self_navigation.time_courses import fast_share, steadied
from nrmc_core.online import Schedule
from nrmc_core.quality.cross_validation import Trial
from nrmc_core.simulation import Scanner, image_errors


def followed(scan, **settings):
    """The breathing, and the journal."""
    journal = Journal()
    return next(estimates(scan, replace(QUICK, **settings), journal)).breathing, journal


def assert_follows(breathing, truth, sign=1):
    found_mm, true_mm = sign * breathing.shifts_mm[breathing.in_use, 0], truth.shifts_mm[breathing.in_use, 0]
    assert np.corrcoef(found_mm, true_mm)[0, 1] > 0.95
    assert 0.7 < found_mm.std() / true_mm.std() < 1.3
    at_rest_mm = truth.shifts_mm[breathing.bins == 0, 0].mean()
    assert at_rest_mm > np.median(true_mm)  # The heart sinks as the breath comes in.


def unrecorded(*arguments, **changes):
    scan, truth = scan_of(*arguments, **changes)
    return replace(scan, recordings=()), truth


@cache
def corrected():
    return reconstruct(unrecorded()[0], QUICK, journal=(journal := Journal())), journal


@pytest.mark.parametrize(
    ("trajectory", "continuous"),
    [("centre_out", True), ("stack_of_stars", True), ("stack_of_spirals", False), ("cones", False)],
)
def test_the_imaging_data_alone_give_the_trace(trajectory, continuous):
    scan, truth = scan_of(trajectory, continuous=continuous)
    breathing, journal = followed(replace(scan, recordings=()), motion_source="imaging")
    assert_follows(breathing, truth)
    assert (journal.inferred["motion_source"], journal.warnings, breathing.continuous) == ("imaging", [], continuous)
    assert np.linalg.norm(breathing.heart.centre_mm - truth.heart_centre_mm) < 25


def test_most_of_the_error_that_breathing_adds_is_removed():
    (scan, truth), (result, journal) = unrecorded(), corrected()
    blurred, still = (reconstruct(each, replace(QUICK, motion="none")) for each in (scan, scan_of(subject=STILL)[0]))
    errors = [image_errors(each.image, truth)["heart"] for each in (still, result, blurred)]
    assert errors[1] - errors[0] < (errors[2] - errors[0]) / 3
    assert (result.motion, result.doubts, journal.inferred["motion_source"]) == ("nonrigid", (), "centre")
    assert_follows(result.breathing, truth)


def test_end_expiration_is_found_whichever_way_up_the_subject_lies():
    scan, truth = unrecorded()
    turned = [
        replace(each, imaging=replace(each.imaging, trajectory_per_mm=-each.imaging.trajectory_per_mm))
        for each in scan.beats
    ]
    assert_follows(followed(replace(scan, beats=turned))[0], truth, sign=-1)


def test_a_repeated_projection_is_found_without_a_flag():
    scan, truth = unrecorded(projections=True)
    breathing, journal = followed(scan)
    assert journal.inferred["motion_source"] == "projection"
    assert_follows(breathing, truth)


def test_one_block_is_cut_into_frames_and_a_source_that_it_lacks_is_passed_over():
    scan, truth = unrecorded()
    whole = replace(Readouts.join([each.imaging for each in scan.beats]), start_times_s=None)
    scan, journal = replace(scan, beats=[replace(scan.beats[0], imaging=whole)], continuous=False), Journal()
    settings = replace(QUICK, motion="translation", motion_source="belt", frame_readouts=36, iterations=1)
    assert_follows(reconstruct(scan, settings, journal=journal).breathing, truth)
    assert ("motion_source_unused" in warning_codes(journal), journal.inferred["motion_source"]) == (True, "centre")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"motion_source": "inav"}, "no iNAV readouts"),
        ({"motion_source": "file"}, "breathing_file=FILE"),
        ({"heart_centre_mm": (500, 0, 0)}, "outside the field of view"),
        ({"heart_centre_mm": (5, 0, 0), "region": "whole"}, "one or the other"),
    ],
)
def test_what_the_setup_rules_out_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        reconstruct(scan_of()[0], Settings(**settings))


def test_a_setting_puts_the_imaging_data_before_the_inavs(tiny):
    breathing, journal = followed(tiny[0], motion_source="imaging")
    assert (journal.inferred["motion_source"], breathing.self_navigated) == ("imaging", True)
    assert_follows(breathing, tiny[1])


def test_the_region_may_be_given_or_be_everything():
    scan, truth = unrecorded()
    whole, given = followed(scan, region="whole")[0], followed(scan, heart_centre_mm=(-30, 0, -40))[0]
    assert whole.heart.radius_mm >= np.linalg.norm(scan.grid.fov_mm) / 2 - 0.1
    assert given.heart.centre_mm == (-40, 0, -30)
    assert_follows(whole, truth)
    assert np.corrcoef(given.shifts_mm[:, 0], truth.shifts_mm[:, 0])[0, 1] > 0.95


def with_recording(change):
    scan, truth = scan_of()
    breathing, journal = followed(replace(scan, recordings=[change(scan.recordings[0])]))
    assert_follows(breathing, truth)
    return journal


def test_a_belt_may_be_late_and_have_any_sign_and_scale():
    journal = with_recording(lambda belt: replace(belt, times_s=belt.times_s + 0.3, values=9e4 - 70 * belt.values))
    assert (journal.inferred["motion_source"], journal.warnings) == ("belt", [])
    assert journal.inferred["belt_match"]["lag_s"] == pytest.approx(0.3, abs=0.06)


def test_a_file_is_matched_to_the_scan_on_a_clock_of_its_own():
    def among_other_breaths(belt):
        earlier_s = np.arange(-40, belt.times_s[0], 0.02)
        earlier = belt.values.mean() + belt.values.std() * np.sin(2.3 * earlier_s)
        return Recording("file", np.append(earlier_s, belt.times_s) + 1000, np.append(earlier, belt.values), False)

    journal = with_recording(among_other_breaths)
    assert (journal.inferred["motion_source"], journal.warnings) == ("file", [])
    assert journal.inferred["file_match"]["start_s"] == pytest.approx(1000, abs=0.06)


@pytest.mark.parametrize("later", [lambda values: values / 10 + 5 * values.std(), None], ids=["slips", "unplugged"])
def test_a_faulty_belt_is_announced_and_does_not_spoil_the_trace(later):
    def faulty(belt):
        return replace(
            belt, values=np.where(belt.times_s < 7, belt.values, later(belt.values)) if later else 0 * belt.values
        )

    assert warning_codes(with_recording(faulty)) == ["recording_disagrees"]


@pytest.mark.parametrize(
    "changes",
    [
        {"subject": replace(STILL, noise=0.08)},
        {"subject": replace(STILL, pulse_mm=4)},
        {"subject": STILL, "scanner": Scanner(fat=1.1, oversampling=1)},
    ],
    ids=["noise", "a heartbeat", "fat off resonance"],
)
def test_no_motion_is_invented_even_with_a_belt_that_claims_some(changes):
    scan, journal = replace(scan_of(**changes)[0], recordings=scan_of()[0].recordings), Journal()
    result = reconstruct(scan, QUICK, journal=journal)
    assert (result.motion, result.breathing, warning_codes(journal)[0]) == ("none", None, "no_breathing")
    np.testing.assert_array_equal(result.image, reconstruct(scan, replace(QUICK, motion="none")).image)


@pytest.mark.parametrize(("size_mm", "margin", "is_taken"), [(0.8, 2.5, False), (0.8, 3.5, True), (2, 2.5, True)])
def test_a_small_motion_needs_a_wider_margin(size_mm, margin, is_taken):
    depths, ones = np.sin(np.arange(100.0)), np.ones(100)
    # Half of the beats gain and half lose, by amounts that give about this many standard errors.
    changes = margin / 100 + 0.1 * np.resize([1, -1], 100)
    trials = iter([Trial(ones, ones, None), Trial(ones + 2 * changes, ones, None)])
    fit = SimpleNamespace(states=[], beats=np.arange(100), depths=depths)
    split, gating = SimpleNamespace(trial=lambda *_: next(trials)), SimpleNamespace(centre_signals=depths[:, None])
    assert (_rejection_reason(fit, size_mm, split, [], gating, QUICK, Journal()) is None) == is_taken


def test_a_short_scan_is_not_followed():
    scan = scan_of()[0]
    breathing, journal = followed(replace(scan, beats=scan.beats[:20]))
    assert (breathing, warning_codes(journal)) == (None, ["too_short"])
    with pytest.raises(InputError, match="no bins"):
        reconstruct(replace(scan, beats=scan.beats[:20]), QUICK, fields_mm=np.zeros((3, 3, 4, 4, 4)))


def test_no_beat_is_lost_if_no_breathing_is_followed():
    scan = scan_of("cones", continuous=False)[0]
    times_s = 0, 1, 2, 2.5, 4, 5, 5.5, 7, 8
    beats = [replace(beat, time_s=time_s) for beat, time_s in zip(scan.beats, times_s, strict=False)]
    assert len(next(estimates(replace(scan, beats=beats), QUICK)).problem.data.readouts) == len(times_s)


def test_large_motion_that_is_too_fast_to_follow_is_a_doubt():
    scan = replace(scan_of(beats=170)[0], recordings=())
    hasty = [
        replace(beat, time_s=beat.time_s / 5, imaging=replace(beat.imaging, start_times_s=None)) for beat in scan.beats
    ]
    result = reconstruct(replace(scan, beats=hasty), replace(QUICK, iterations=1), journal=(journal := Journal()))
    assert result.breathing is None
    assert "fast_motion" in warning_codes(journal)
    assert "faster than breathing" in result.doubts[0]


def test_an_order_that_hides_the_breathing_needs_a_belt():
    scan, truth = scan_of("stack_of_stars", sequential=True, beats=320)
    result = reconstruct(
        replace(scan, recordings=()), replace(QUICK, scanner_corrections=True), journal=(journal := Journal())
    )
    assert (result.motion, warning_codes(journal)[0], len(result.doubts)) == ("none", "breathing_unseen", 1)
    assert "beat_gains" not in journal.inferred
    (belt,) = scan.recordings
    noise = replace(belt, kind="pilot_tone", values=np.random.default_rng(0).normal(size=len(belt.values)))
    breathing, journal = followed(replace(scan, recordings=[noise, belt]))
    assert (journal.inferred["motion_source"], warning_codes(journal)[0]) == ("belt", "recording_unchecked")
    assert np.corrcoef(breathing.shifts_mm[:, 0], truth.shifts_mm[:, 0])[0, 1] > 0.95


def test_a_frame_that_no_depth_explains_is_left_out():
    scan, beats = unrecorded()[0], list(scan_of()[0].beats)
    beats[30] = replace(beats[30], imaging=beats[30].imaging.moved_back(np.array([0, 25, -25])))
    finished = next(estimates(replace(scan, beats=beats), QUICK))
    assert {cause: list(beats) for cause, beats in finished.breathing.left_out.items()} == {"unlike_others": [30]}
    assert list(finished.problem.data.readouts) == list(finished.breathing.in_use)


def test_a_failure_costs_only_the_correction():
    with mock.patch("nrmc_core.pipeline.self_navigate", side_effect=MemoryError):
        result = reconstruct(scan_of()[0], QUICK, journal=(journal := Journal()))
    assert (result.motion, warning_codes(journal)) == ("none", ["step_failed", "navigation_failed"])
    assert result.doubts


def test_the_motion_is_fitted_while_a_continuous_scan_runs():
    scan, truth = scan_of()
    result = solved(scan, QUICK, journal := Journal(), Schedule(first_beat=9, beats_per_step=0.1))
    assert "rounds_dropped" not in journal.inferred
    assert journal.inferred["head_start"]["beats"] > 40
    assert (result.motion, journal.inferred["motion_source"]) == ("nonrigid", "belt")
    assert_follows(result.breathing, truth)


def test_the_stand_in_gpu_finds_the_same_trace():
    scan = replace(scan_of("cones", continuous=False)[0], recordings=())
    with mock.patch("nrmc_core.motion.self_navigation.navigate.SCHEDULE", [(COARSE_MM, 4)]):
        on_cpu = followed(scan)[0]
        with stand_in_gpu():
            breathing, journal = followed(scan)
    assert (journal.inferred["device"][:4], journal.warnings) == ("cuda", [])
    assert relative_error(breathing.shifts_mm, on_cpu.shifts_mm) < 0.01


def test_the_heartbeat_is_damped_only_as_far_as_need_be():
    times_s = np.arange(0, 40, 0.2)
    breath, even = np.sin(0.8 * times_s) ** 4, np.ones(200)
    assert relative_error(steadied(breath, even, times_s), breath) < 0.02
    panting = np.sin(0.5 * np.pi * times_s) ** 4
    assert np.corrcoef(steadied(panting, even, times_s), panting)[0, 1] > 0.99
    with_pulse = breath + 0.4 * np.sin(7 * times_s)
    assert fast_share(with_pulse, times_s) > 0.4
    assert np.corrcoef(steadied(with_pulse, even, times_s), breath)[0, 1] > 0.97


def test_arms_are_taken_from_a_stack_without_harm_to_the_body():
    scan, truth = scan_of("stack_of_stars", STILL, Scanner(arms=True))
    left = reconstruct(scan, replace(QUICK, motion="none"))
    taken = reconstruct(scan, Settings(motion="none"), journal=(journal := Journal()))
    assert journal.inferred["outside_signal"] > 0.2
    assert image_errors(taken.image, truth)["heart"] < 1.1 * image_errors(left.image, truth)["heart"]


def test_the_delays_of_an_oblique_stack_are_found_although_it_breathes():
    scan = scan_of("stack_of_stars", scanner=Scanner(slab_degrees=(20, -10, 35), delays_us=(6, -4, 8)))[0]
    delays, _ = find_delays({index: beat.imaging for index, beat in enumerate(scan.beats)}, scan, Settings())
    assert delays.us == pytest.approx((6, -4, 8), abs=1.5)


def test_crowded_samples_are_weighted_by_their_merit_and_lone_ones_are_not():
    points = np.array([[0, 0, 0], [0, 0, 0], [0.3, 0.3, 0.3]], np.float32)
    even, favoured = (density_weights((16,) * 3, points, each) for each in (None, np.array([1, 0.25, 0.25])))
    np.testing.assert_allclose(favoured / even, (1.6, 0.4, 1), rtol=1e-3)
