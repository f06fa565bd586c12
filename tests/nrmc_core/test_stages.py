"""The object that takes beats, and each stage on its own."""

import threading
from dataclasses import fields, replace

import numpy as np
import pytest
from nrmc_core.motion.breathing import bin_beats
from references import relative_error
from stages import finished

from nrmc_core import Cancelled, CancelToken, InputError, Journal, Settings, reconstruct
from nrmc_core.calibration.calibrate import calibrate
from nrmc_core.data.scan import ScanSetup
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.model import EncodingModel
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.solve import solve
from nrmc_core.motion.inav.tracking import InavSource
from nrmc_core.motion.selection import register, select_motion
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.reconstruction import Reconstruction
from nrmc_core.runtime.steps import all_at_once
from nrmc_core.runtime.threads import parallel_map
from nrmc_core.settings import BinningOptions, CalibrationOptions, NonrigidOptions, SolveOptions, TrackingOptions

QUICK = Settings(iterations=3, bins=2, states=3, refinement_steps=2)


def test_the_stages_called_alone_with_their_own_options_give_the_image_of_the_whole(minute):
    source, solving = InavSource(minute.inav_grid, minute.noise, TrackingOptions(), bins=2), SolveOptions(iterations=3)
    for beat in minute.beats:
        source.add(beat)
    times_s = np.array([beat.time_s for beat in minute.beats])
    breathing = bin_beats(source.trace(), times_s, np.ones(len(times_s), bool), BinningOptions(bins=2))
    imaging = {index: beat.imaging for index, beat in enumerate(minute.beats) if breathing.bins[index] >= 0}
    calibration = calibrate(imaging, minute.grid, minute.noise, CalibrationOptions())
    readouts = {index: calibration.coils.apply(part) for index, part in imaging.items()}
    data = ImagingData.density_weighted(minute.grid, readouts)
    problem = Problem(data, EncodingModel(minute.grid, calibration.coil_maps, QUICK.tolerance))
    nonrigid = NonrigidOptions(states=3, refinement_steps=2)
    start = all_at_once(register(problem, breathing, nonrigid, solving))
    estimate = all_at_once(select_motion(problem, breathing, start, nonrigid, solving)).estimate
    image = all_at_once(solve(problem, estimate.states, solving, estimate.image)).image
    image *= resample_smooth(calibration.shading, minute.grid.shape)
    assert relative_error(image, reconstruct(minute, replace(QUICK, scanner_corrections=False)).image) < 1e-3


def test_each_setting_is_defined_in_one_group_which_checks_it():
    defined = [name for group in Settings.__mro__ for name in vars(group).get("__annotations__", ())]
    assert sorted(defined) == sorted(field.name for field in fields(Settings))
    assert SolveOptions(iterations="5").iterations == 5
    with pytest.raises(InputError, match="iterations cannot be 0"):
        SolveOptions(iterations=0)


def test_calibrated_samples_carry_their_noise_level(minute):
    scan = finished(minute, Settings(motion="none"))
    imaging = {index: beat.imaging for index, beat in enumerate(minute.beats)}
    matrix = calibrate(imaging, minute.grid, minute.noise, CalibrationOptions()).coils.matrix
    samples = scan.problem.coarsened(20).data.samples(scan.estimate_motion("none").states[0])
    np.testing.assert_allclose(samples.readouts.noise_std, (matrix @ minute.noise).std(axis=1), rtol=0.01)


def test_a_preview_on_fewer_voxels_has_the_matrix_and_the_brightness_of_a_whole_one(minute):
    scan = finished(minute, QUICK)
    whole, coarse = scan.preview().image, scan.preview(most_voxels=2000).image
    assert 0.02 < relative_error(coarse, whole) < 0.4
    assert abs(coarse).mean() == pytest.approx(abs(whole).mean(), rel=0.1)


def test_an_early_preview_waits_for_no_tracking_in_the_cones_and_leaves_the_final_image_alone(minute):
    reconstruction = Reconstruction(ScanSetup(minute.grid, minute.inav_grid, minute.noise), QUICK, journal := Journal())
    for beat in minute.beats:
        reconstruction.add(beat)
    assert reconstruction.end().preview().motion == "translation"
    assert "self-tracking" not in journal.stage_seconds
    np.testing.assert_array_equal(reconstruction.finish().solve().image, reconstruct(minute, QUICK).image)
    assert "self-tracking" in journal.stage_seconds


def test_work_that_is_parallel_itself_can_be_run_in_parallel():
    assert parallel_map(lambda n: sum(parallel_map(abs, range(n))), range(1, 9)) == [0, 1, 3, 6, 10, 15, 21, 28]


def test_a_reconstruction_is_finished_once(minute):
    reconstruction = Reconstruction(ScanSetup(minute.grid), Settings(motion="none"))
    reconstruction.add(minute.beats[0])
    reconstruction.finish()
    for late in (reconstruction.finish, lambda: reconstruction.add(minute.beats[1])):
        with pytest.raises(RuntimeError, match="told to finish"):
            late()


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
