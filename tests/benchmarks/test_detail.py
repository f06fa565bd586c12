"""The regulariser and the stopping criterion, on the detail benchmark's phantom."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from references import relative_error
from scipy import ndimage
from stages import estimated

from nrmc_core import Journal, Settings, reconstruct
from nrmc_core.encoding.solve import solve, solve_by_stages, solve_image
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.runtime.steps import all_at_once

detail = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "detail.py"))
STILL = Settings(motion="none")


@pytest.fixture(scope="module")
def phantom():
    return detail["phantom"]((24, 48, 48), seed=1)


@pytest.fixture(scope="module")
def images(phantom):
    return detail["images"](phantom)


@pytest.mark.parametrize("name", ["default", "default, no noise readouts"])
def test_noise_goes_while_texture_and_a_narrowing_stay(phantom, images, name):
    found, plain, true = (detail["measures"](images[each], phantom) for each in (name, "plain threshold", "truth"))
    assert found["texture error"] < 0.9 * plain["texture error"]
    assert found["contrast kept"] > 0.7
    assert abs(found["lumen's loss"] - true["lumen's loss"]) < 0.1


def test_noise_readouts_that_are_far_too_strong_do_not_smooth_the_texture_away(phantom):
    image = reconstruct(replace(phantom.scan, noise=10 * phantom.scan.noise), STILL).image
    assert detail["measures"](abs(image), phantom)["contrast kept"] > 0.7


def test_coil_maps_that_are_zero_in_most_of_the_volume_do_not_hide_the_noise(phantom, images):
    maps = resample_smooth(phantom.coil_maps, phantom.truth.shape) * ndimage.binary_dilation(phantom.truth > 0.04)
    assert maps.any(axis=0).mean() < 0.5
    found = detail["measures"](abs(reconstruct(phantom.scan, STILL, coil_maps=maps).image), phantom)
    assert found["texture error"] < 1.1 * detail["measures"](images["default"], phantom)["texture error"]


def test_an_undersampled_scan_gets_more_steps_and_is_the_better_for_them(phantom):
    (beat,) = phantom.scan.beats
    kept = np.random.default_rng(0).random(len(beat.imaging.lengths)) < 0.2
    sparse, journal = (
        replace(phantom.scan, beats=[replace(beat, imaging=beat.imaging.select_readouts(kept))]),
        Journal(),
    )
    steps, result = len(reconstruct(phantom.scan, STILL).residuals), reconstruct(sparse, STILL, journal=journal)
    cut_short = reconstruct(sparse, replace(STILL, iterations=steps))
    assert steps == len(cut_short.residuals) < len(result.residuals)
    assert relative_error(abs(result.image), phantom.truth) < relative_error(abs(cut_short.image), phantom.truth)
    assert [each["code"] for each in journal.warnings] == ["not_checked"]


def test_a_smooth_phase_that_the_coil_maps_leave_does_not_change_the_magnitude(phantom):
    scan = estimated(phantom.scan, STILL)
    problem, states = scan.problem, scan.motion.states
    maps = problem.model.coil_maps
    turned = maps * np.exp(1j * np.linspace(0.4, 1.2, maps.shape[-1])).astype(np.complex64)
    other = replace(problem, model=replace(problem.model, coil_maps=turned))
    assert relative_error(*(abs(solve_image(each, states, STILL)) for each in (other, problem))) < 0.005


def test_more_leeway_ends_the_same_steps_sooner(phantom):
    strict, usual, loose = (
        reconstruct(phantom.scan, replace(STILL, stop_leeway=leeway)).residuals for leeway in (0.01, 1, 100)
    )
    assert len(loose) < len(usual) < len(strict)
    assert usual[:-1] == strict[: len(usual) - 1]


def test_steps_on_a_middle_matrix_save_steps_on_the_whole_and_are_skipped_if_not_needed(phantom):
    scan = estimated(phantom.scan, STILL)
    problem, states = scan.problem, scan.motion.states
    start = solve_image(problem.coarsened(3.4 * problem.grid.voxel_mm.min()), states, STILL)

    def both(leeway):
        options = replace(STILL, stop_leeway=leeway)
        return (all_at_once(how(problem, states, options, start)) for how in (solve, solve_by_stages))

    plain, staged = both(0.3)
    assert len(staged.residuals) < len(plain.residuals)
    assert relative_error(staged.image, plain.image) < 0.05
    plain, staged = both(10)
    np.testing.assert_array_equal(staged.image, plain.image)
