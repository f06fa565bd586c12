"""The stages of the pipeline: what each leaves, and how they are stopped."""

import threading
import weakref
from dataclasses import fields, replace
from unittest import mock

import numpy as np
import pytest
from references import relative_error
from stages import estimated, estimates, fed, started

from nrmc_core import Cancelled, CancelToken, InputError, Journal, Settings, reconstruct
from nrmc_core.calibration.calibrate import calibrate
from nrmc_core.motion.inav.tracking import InavSource
from nrmc_core.pipeline import preview, solve
from nrmc_core.runtime.threads import parallel_map
from nrmc_core.settings import CalibrationOptions, SolveOptions

QUICK = Settings(iterations=3, bins=2, states=3, refinement_steps=2)


def test_a_solve_leaves_its_estimate_as_it_was(minute):
    estimate, expected = estimated(minute, QUICK), reconstruct(minute, QUICK).image
    assert relative_error(solve(estimate, started(replace(QUICK, wavelet_weight=0.3))).image, expected) > 0.01
    np.testing.assert_array_equal(solve(estimate, started(QUICK)).image, expected)


@pytest.mark.parametrize("registration", ["guided", "paper"])
def test_the_raw_readouts_are_freed_once_the_problem_holds_them(minute, registration):
    def copies():
        for beat in minute.beats:
            imaging = replace(beat.imaging, data=beat.imaging.data.copy())
            raw.append(weakref.ref(imaging.data))
            yield replace(beat, imaging=imaging)

    raw = []
    online = fed(replace(minute, beats=copies()), replace(QUICK, registration=registration))
    assert all(each() is not None for each in raw)
    next(steps := online.finish(()))
    assert [each() is not None for each in raw].count(True) == 0
    steps.close()


def test_the_inavs_are_freed_before_registration(minute):
    class Watched(InavSource):
        def trace(self):
            images.extend(map(weakref.ref, (trace := super().trace()).images))
            return trace

    images, held = [], {}
    journal = Journal()
    journal.progress = lambda stage, _: held.setdefault(stage, sum(each() is not None for each in images))
    # No name may keep the source alive, so it comes in as the built-in one.
    with mock.patch("nrmc_core.motion.inav.tracking.InavSource", Watched):
        estimated(minute, QUICK, journal)
    assert (held["self-tracking"], held["registration"]) == (len(minute.beats), 0)


def test_each_setting_is_defined_in_one_group_which_checks_it():
    defined = [name for group in Settings.__mro__ for name in vars(group).get("__annotations__", ())]
    assert sorted(defined) == sorted(field.name for field in fields(Settings))
    assert SolveOptions(iterations="5").iterations == 5
    with pytest.raises(InputError, match="iterations cannot be 0"):
        SolveOptions(iterations=0)


def test_calibrated_samples_carry_their_noise_level(minute):
    scan = estimated(minute, Settings(motion="none"))
    imaging = {index: beat.imaging for index, beat in enumerate(minute.beats)}
    matrix = calibrate(imaging, minute.grid, minute.noise, CalibrationOptions()).coils.matrix
    samples = scan.problem.coarsened(20).data.samples(scan.motion.states[0])
    np.testing.assert_allclose(samples.readouts.noise_std, (matrix @ minute.noise).std(axis=1), rtol=0.01)


def test_a_preview_on_fewer_voxels_has_the_matrix_and_the_brightness_of_a_whole_one(minute):
    estimate, run = next(estimates(minute, QUICK)), started(QUICK)
    whole, coarse = preview(estimate, run).image, preview(estimate, run, most_voxels=2000).image
    assert 0.02 < relative_error(coarse, whole) < 0.4
    assert abs(coarse).mean() == pytest.approx(abs(whole).mean(), rel=0.1)


def test_an_early_preview_waits_for_no_tracking_in_the_cones_and_leaves_the_final_image_alone(minute):
    steps, run = estimates(minute, QUICK, journal := Journal()), started(QUICK)
    assert preview(next(steps), run).motion == "translation"
    assert "self-tracking" not in journal.stage_seconds
    np.testing.assert_array_equal(solve(list(steps)[-1], run).image, reconstruct(minute, QUICK).image)
    assert "self-tracking" in journal.stage_seconds


def test_work_that_is_parallel_itself_can_be_run_in_parallel():
    assert parallel_map(lambda n: sum(parallel_map(abs, range(n))), range(1, 9)) == [0, 1, 3, 6, 10, 15, 21, 28]


@pytest.mark.parametrize("stage", ["binning", "coil maps", "registration", "refinement", "nonrigid solve"])
def test_a_token_cancelled_from_another_thread_stops_the_run_within_its_stage(minute, stage):
    class Cancelling(Journal):
        def progress(self, now, fraction):
            reached.append((now, fraction))
            if now == stage and not token.cancelled:
                reached.clear()
                (thread := threading.Thread(target=token.cancel)).start()
                thread.join()

    token, reached = CancelToken(), []
    with pytest.raises(Cancelled):
        reconstruct(minute, QUICK, journal=Cancelling(), cancel=token)
    assert [name for name, _ in reached] == [stage]
