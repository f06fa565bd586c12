from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from input_forms import warning_codes
from references import direct_dft, random_complex, random_trajectory, relative_error
from stages import Replay, inav_trace

import nrmc
from nrmc_core import Grid, Heartbeat, InputError, Journal, Readouts, Scan, Settings, reconstruct
from nrmc_core.motion import selection
from nrmc_core.motion.jacobian import jacobian_determinant
from nrmc_core.simulation import PROTOCOLS, Protocol, Subject, image_errors, simulate

QUICK = Settings(iterations=4, states=5, refinement_steps=5, inav_iterations=4)


@pytest.fixture(scope="module")
def journal():
    return Journal()


def once(step):
    """`step`, which comes in steps, and repeats its first result from then on."""
    results = []

    def remembered(*arguments):
        if not results:
            results.append((yield from step(*arguments)))
        return results[0]

    return remembered


@pytest.fixture(scope="module")
def reconstruct_tiny(tiny):
    """`reconstruct` on the tiny scan, which is tracked and registered only once."""
    source, register = Replay(inav_trace(tiny[0], QUICK)), once(selection.register_guided)

    def run(settings=QUICK, register=register, **options):
        with mock.patch.object(selection, "register_guided", register):
            return reconstruct(tiny[0], settings, motion_source=source, **options)

    return run


@pytest.fixture(scope="module")
def tiny_result(reconstruct_tiny, journal):
    return reconstruct_tiny(journal=journal)


def scaled(scan, factor):
    def part(readouts):
        return replace(readouts, data=readouts.data * np.float32(factor))

    beats = [replace(beat, imaging=part(beat.imaging), inav=part(beat.inav)) for beat in scan.beats]
    return replace(scan, beats=beats, noise=scan.noise * np.float32(factor))


def test_translations_follow_the_true_breathing(tiny, tiny_result):
    miss = tiny_result.breathing.shifts_mm - tiny[1].shifts_mm
    assert np.sqrt((miss**2).sum(axis=1).mean()) < 0.8


def test_scaling_the_data_scales_the_image():
    grid, inav_grid = (Grid(shape, PROTOCOLS["tiny"].grid.fov_mm) for shape in ((16, 30, 30), (12, 22, 22)))
    scan = simulate(Protocol(grid, inav_grid, 24, coils=2, inav_undersampling=2, states=6))[0]
    settings, journal = replace(QUICK, bins=3, states=3, refinement_steps=3), Journal()
    expected = reconstruct(scan, settings, journal=journal).image
    assert journal.inferred["fields"] == "refined"  # So every step bears on the image.
    for factor in (1e-6, 1e6):
        assert relative_error(abs(reconstruct(scaled(scan, factor), settings).image) / factor, abs(expected)) < 2e-3


def test_inavs_need_their_grid_unless_motion_is_none(minute):
    scan = replace(minute, inav_grid=None)
    with pytest.raises(InputError, match="no inav_grid"):
        reconstruct(scan)
    assert reconstruct(scan, Settings(motion="none", iterations=1)).breathing is None


def test_refinement_predicts_held_out_readouts_better_and_does_not_fold(tiny_result, journal):
    residuals, registration = journal.inferred["held_out_residuals"], tiny_result.registration
    assert residuals["refined"] < residuals["demons"] < residuals["translation"]
    assert min(jacobian_determinant(field, registration.grid).min() for field in registration.fields_mm) > 0
    assert not journal.warnings


def test_fields_that_refinement_harms_are_not_used(reconstruct_tiny, monkeypatch):
    def harm(problem, states, model, image, *_):
        yield replace(model, modes=-abs(model.modes)), image

    monkeypatch.setattr(selection, "refine", harm)
    journal = Journal()
    assert reconstruct_tiny(journal=journal).motion == "nonrigid"
    assert (journal.inferred["fields"], warning_codes(journal)) == ("demons", ["refinement_no_gain"])


def test_fields_no_better_than_translation_are_not_used(reconstruct_tiny, tiny_result):
    backwards = replace(tiny_result.registration, fields_mm=-tiny_result.registration.fields_mm)
    settings, journal = replace(QUICK, refinement_steps=0), Journal()

    def register(*_):
        yield 1.0
        return backwards

    assert reconstruct_tiny(settings, register=register, journal=journal).motion == "translation"
    assert warning_codes(journal) == ["nonrigid_no_gain"]


def test_given_fields_are_applied_and_checked(tiny, reconstruct_tiny, tiny_result):
    truth, fields, journal = tiny[1], tiny_result.registration.fields_mm, Journal()
    right = image_errors(reconstruct_tiny(fields_mm=fields).image, truth)
    wrong = image_errors(reconstruct_tiny(fields_mm=-8 * fields, journal=journal).image, truth)
    assert right["heart"] < 1.3 * image_errors(tiny_result.image, truth)["heart"] < 0.5 * wrong["heart"]
    assert warning_codes(journal) == ["inconsistent_data", "fields_folded", "not_converged"]
    with pytest.raises(InputError, match=r"\[4 bins, 3"):
        reconstruct_tiny(fields_mm=fields[1:])


def test_given_coil_maps_give_the_image_of_the_signal_model():
    grid, trajectory = Grid((1, 16, 16), (5.0, 16.0, 16.0)), random_trajectory(3000, 3) * np.float32([0, 1, 1])
    image, maps = random_complex(grid.shape), 2 + 0.3 * random_complex((3, *grid.shape), 1)
    readouts = Readouts(direct_dft(image * maps, trajectory), trajectory, np.array([3000]))
    scan, settings = Scan(grid, [Heartbeat(0.0, readouts)]), Settings(motion="none", wavelet_weight=0, iterations=30)
    assert relative_error(reconstruct(scan, settings, coil_maps=maps).image, image) < 0.01
    with pytest.raises(InputError, match="3 coils"):
        reconstruct(scan, settings, coil_maps=maps[:2])


def test_coughs_and_ectopic_beats_are_left_out_and_the_rest_kept():
    subject = Subject(seed=3, coughs=1, ectopic_beats=2, skipped_beats=1, drift_mm=2)
    scan, truth = simulate(replace(PROTOCOLS["tiny"], grid=Grid((16, 30, 30), PROTOCOLS["tiny"].grid.fov_mm)), subject)
    journal = Journal()
    result = reconstruct(scan, replace(QUICK, motion="translation", iterations=1), journal=journal)
    np.testing.assert_array_equal(result.breathing.bins < 0, truth.corrupted)
    assert "beats_left_out" in warning_codes(journal)


def test_a_subject_who_does_not_move_is_not_harmed():
    scan, truth = simulate(replace(PROTOCOLS["tiny"], beats=16), Subject(travel_mm=0))
    journal = Journal()
    result, plain = reconstruct(scan, QUICK, journal=journal), reconstruct(scan, replace(QUICK, motion="none"))
    assert image_errors(result.image, truth)["vessels"] < 1.03 * image_errors(plain.image, truth)["vessels"]
    assert warning_codes(journal) == ["little_motion", "not_checked"]  # So few beats cannot predict each other.


def test_a_sparse_scan_is_solved_only_until_its_residual_keeps_rising():
    scan, truth = simulate(replace(PROTOCOLS["tiny"], undersampling=2, states=6), Subject(13))
    estimate = nrmc.estimate(scan, states=5, refinement_steps=8, scanner_corrections=False)
    stopped, longest = nrmc.reconstruct(estimate), nrmc.reconstruct(estimate, iterations=20)
    assert (np.diff(stopped.result.residuals[-4:]) > 0).all()
    assert image_errors(stopped.image, truth)["heart"] < 0.95 * image_errors(longest.image, truth)["heart"]
