"""Every name, argument, field and example of the release's API page. Defaults may change, so none is compared."""

import inspect
import logging
import pkgutil
import runpy
import shutil
from dataclasses import replace

import numpy as np
import pytest
from references import direct_dft, direct_warp, random_complex, random_field, random_trajectory, relative_error
from release_0_1 import FILES, SCAN, SURFACE, nrmc

from gadgets.export.simulation import read_truth
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import Grid, Heartbeat, InputError, Journal, Readouts, Result, Scan, Settings, reconstruct
from nrmc_core.operators import LinearOperator, Multiply, NonrigidSense, Nufft, Sense, Warp, Wavelet, stack
from nrmc_core.simulation import PROTOCOLS, Protocol, Subject, edge_sharpness, image_errors, simulate
from nrmc_core.solvers import conjugate_gradient, fista, wavelet_l1

QUICK = Settings.preset("paper").updated({"bins": 2, "iterations": 3})
SHAPE = (6, 8, 10)


@pytest.mark.parametrize(("name", "released"), SURFACE["signatures"].items())
def test_each_name_takes_the_released_arguments_by_position_and_by_name(name, released):
    found = pkgutil.resolve_name(name)
    if released is None:
        assert found is not None
        return
    signature, words = inspect.signature(found), released.split()
    positional = [word.rstrip("=") for word in (words[: words.index("*")] if "*" in words else words)]
    assert signature.bind(*positional).arguments == {word: word for word in positional}
    signature.bind(**{word.rstrip("="): None for word in words if word != "*"})
    signature.bind(**{word: None for word in words if word.isidentifier()})


def run_example(name):
    return runpy.run_path(str(FILES / "examples" / f"{name}.txt"))


def test_the_example_of_a_whole_scan(monkeypatch, tiny):
    monkeypatch.setattr("nrmc_core.simulation.simulate", {PROTOCOLS["tiny"]: tiny}.get)  # Made once for all tests.
    left = run_example("whole_scan")
    assert image_errors(left["result"].image, left["truth"])["heart"] < 0.08
    assert left["result"].breathing.bins.max() == 2


def test_the_example_of_operators_and_solvers():
    left = run_example("operators")
    assert abs(left["solved"] - left["image"]).max() < 0.05


def test_the_example_of_undoing_a_warp():
    example = run_example("invert_warp")
    assert example["errors"](example["inversion"]())["wavelet-FISTA"] < 0.02


def test_the_examples_that_read_result_files(tmp_path, monkeypatch):
    shutil.copytree(FILES / "results", tmp_path / "results")
    (tmp_path / "results/field_bin1.nii.gz").rename(tmp_path / "results/field_bin3.nii.gz")
    shutil.copy(FILES / "scan.truth.npz", tmp_path / "SCAN.truth.npz")
    monkeypatch.chdir(tmp_path)
    assert run_example("fields")["inspiration"].GetSize() == (14, 14, 8)
    assert run_example("score")["image"].shape == (8, 14, 14)


@pytest.fixture(scope="module")
def own_scan(minute):
    """Built from arrays with the released arguments alone."""

    def block(given):
        return Readouts(given.data, given.trajectory_per_mm, given.lengths)

    beats = [Heartbeat(beat.time_s, block(beat.imaging), block(beat.inav)) for beat in minute.beats]
    grids = (Grid(grid.shape, grid.fov_mm) for grid in (minute.grid, minute.inav_grid))
    return Scan(next(grids), [*beats[:-1], Heartbeat(beats[-1].time_s, beats[-1].imaging)], next(grids), minute.noise)


def test_the_fields_of_a_result_and_a_journal(own_scan, caplog):
    class Follower(Journal):
        def progress(self, stage, fraction):
            followed.append((stage, fraction))

    followed, journal = [], Follower()
    with caplog.at_level(logging.WARNING, "nrmc"):
        result = reconstruct(own_scan, QUICK, journal=journal)
    assert isinstance(result, Result)
    assert (result.image.shape, result.image.dtype, result.grid) == (own_scan.grid.shape, np.complex64, own_scan.grid)
    assert (result.motion, len(result.residuals)) == ("nonrigid", 3)

    breathing, registration, beats = result.breathing, result.registration, len(own_scan.beats)
    assert breathing.times_s.tolist() == [beat.time_s for beat in own_scan.beats]
    assert (breathing.shifts_mm.shape, set(breathing.bins[:-1]), breathing.bins[-1]) == ((beats, 3), {0, 1}, -1)
    np.testing.assert_allclose(breathing.shifts_mm[breathing.bins == 0].mean(axis=0), 0, atol=1e-6)
    assert (len(breathing.heart.centre_mm), breathing.heart.radius_mm) == (3, QUICK.heart_radius_mm)
    assert (breathing.inav_grid, breathing.mean_inavs.shape) == (own_scan.inav_grid, (2, *own_scan.inav_grid.shape))
    assert registration.fields_mm.shape == (2, 3, *registration.grid.shape)
    assert registration.self_inavs.shape == (2, *registration.grid.shape)

    (left_out,) = (warning for warning in journal.warnings if warning["code"] == "beats_left_out")
    assert ("nrmc", logging.WARNING, left_out["message"]) in caplog.record_tuples
    assert journal.inferred["beats_left_out"] == {"incomplete": [beats - 1]}
    assert {stage for stage, _ in followed} <= set(journal.stage_seconds)
    assert {0, 1} < {fraction for _, fraction in followed}

    again = reconstruct(own_scan, QUICK, fields_mm=registration.fields_mm)
    assert again.registration is None
    assert relative_error(again.image, result.image) < 1e-4


def test_lesser_corrections_leave_out_what_they_do_not_find(own_scan):
    translated, plain = (reconstruct(own_scan, QUICK.updated({"motion": each})) for each in ("translation", "none"))
    assert (translated.motion, translated.registration) == ("translation", None)
    assert (plain.motion, plain.breathing, plain.registration) == ("none", None, None)
    with pytest.raises(InputError):
        reconstruct(replace(own_scan, inav_grid=None), QUICK)


def test_a_scan_is_taken_as_it_is_and_follows_the_signal_model():
    grid, trajectory = Grid((1, 16, 16), (5.0, 16.0, 16.0)), random_trajectory(3000, 3) * np.float32([0, 1, 1])
    image, maps = random_complex(grid.shape), 2 + 0.3 * random_complex((3, *grid.shape), 1)
    maps[1] = 0  # A file's dead coil would be left out.
    scan = Scan(grid, [Heartbeat(0.0, Readouts(direct_dft(image * maps, trajectory), trajectory, np.array([3000])))])
    settings = Settings(motion="none", wavelet_weight=0, iterations=30, reverse_kspace=True)
    assert relative_error(reconstruct(scan, settings, coil_maps=maps).image, image) < 0.01


def test_what_progress_raises_stops_the_run(own_scan):
    class Impatient(Journal):
        def progress(self, stage, fraction):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(own_scan, QUICK, journal=Impatient())


def test_settings_check_their_values():
    assert issubclass(InputError, ValueError)
    assert Settings(bins="5") == Settings().updated({"bins": 5}) == replace(Settings(), bins=5)
    for refused in (lambda: Settings(bins=0), lambda: Settings.preset("best"), lambda: Settings().updated({"binz": 1})):
        with pytest.raises(InputError):
            refused()


def test_operators_follow_the_conventions():
    image, maps, field = random_complex(SHAPE), random_complex((2, *SHAPE), 1), random_field(SHAPE)
    trajectory, weights = random_trajectory(200, 3), np.linspace(1, 4, 200, dtype=np.float32)
    moved = direct_dft(direct_warp(image, field) * maps, trajectory) * np.sqrt(weights)
    for operator, expected in [
        (Nufft(SHAPE, trajectory, tolerance=3e-4), direct_dft(image, trajectory)),
        (Sense(maps, trajectory), direct_dft(image * maps, trajectory)),
        (Warp(field), direct_warp(image, field)),
        (NonrigidSense(maps, trajectory, field, weights), moved),
        (Sense(maps, trajectory, weights) @ Warp(field), moved),
        (Multiply(maps[0]), image * maps[0]),
        (stack([Multiply(maps[0]), Multiply(maps[1])]), np.concatenate(image * maps, axis=-1)),
    ]:
        assert (operator.input_shape, operator.output_shape) == (SHAPE, expected.shape)
        assert relative_error(operator.forward(image), expected) < 2e-3
        assert relative_error(operator.normal(image), operator.adjoint(operator.forward(image))) < 1e-4
    wavelet = Wavelet(SHAPE, levels=1, name="sym4")
    assert relative_error(wavelet.adjoint(wavelet.forward(image)), image) < 1e-5


def test_an_operator_and_a_prox_of_ones_own_go_through_the_solvers():
    class Double(LinearOperator):
        input_shape = output_shape = SHAPE

        def _forward(self, x):
            return 2 * x

        def _adjoint(self, y):
            return 2 * y

    def prox(x, step):
        steps.append(step)
        return x

    image, residuals, steps = random_complex(SHAPE), [], []
    data, peak = 2 * image, np.percentile(abs(4 * image), 99)
    assert relative_error(conjugate_gradient(Double().normal, Double().adjoint(data), 3), image) < 1e-5
    assert relative_error(Double().to_sigpy().H(data), 4 * image) < 1e-6
    solved = fista(Double(), data, prox, 2, initial=image / 2, curvature=8.0, on_step=residuals.append)
    assert residuals == pytest.approx([0.25, 0.125], rel=1e-3)
    assert steps == pytest.approx([peak / 8] * 2)
    assert relative_error(solved, 0.875 * image) < 1e-5
    smoothed = fista(Double(), data, wavelet_l1(0.5, shifts=12), 5)
    assert np.linalg.norm(smoothed) < 0.8 * np.linalg.norm(image)


def test_a_simulation_its_truth_and_its_file(tmp_path):
    assert set(PROTOCOLS) >= {"tiny", "demo", "small", "paper"}
    grid = read_truth(SCAN).grid
    protocol, subject = Protocol(grid, grid, beats=3, coils=2, cones_per_beat=8, states=1), Subject(seed=1, noise=0.01)
    (scan, truth), (again, _) = simulate(protocol, subject), simulate(protocol, subject)
    np.testing.assert_array_equal(scan.beats[2].imaging.data, again.beats[2].imaging.data)
    assert {each.shape for each in (truth.image, truth.heart, truth.vessels, truth.outside)} == {grid.shape}
    assert truth.shifts_mm.shape == (3, 3)
    assert image_errors(3 * truth.image, truth) == pytest.approx({"heart": 0, "vessels": 0, "outside": 0}, abs=1e-3)
    write_scan(tmp_path / "scan.h5", scan)
    assert nrmc("recon", tmp_path / "scan.h5", "-o", tmp_path, "--motion", "none") == 0


def test_sharpness_is_a_positive_number(tiny):
    assert 0 < edge_sharpness(tiny[1].image, tiny[1]) < np.inf
