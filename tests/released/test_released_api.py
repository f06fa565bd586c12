"""The names, arguments, attributes and programs in the manual of d654a0e. Defaults may change, so none is compared."""

import ast
import inspect
import logging
import pkgutil
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from references import direct_dft, direct_warp, random_complex, random_field, random_trajectory, relative_error
from release_0_1 import D654A0E, F4FC381, SCAN, SURFACE, image_in, summary_in
from release_0_1 import nrmc as command

import nrmc
from gadgets.export.simulation import read_truth
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import (
    Cancelled,
    CancelToken,
    Correction,
    Grid,
    Heartbeat,
    InputError,
    Journal,
    MotionSource,
    Readouts,
    Recording,
    Result,
    Scan,
    Settings,
    Trace,
    reconstruct,
)
from nrmc_core.operators import LinearOperator, Multiply, NonrigidSense, Nufft, Sense, Warp, Wavelet, stack
from nrmc_core.simulation import PROTOCOLS, Protocol, Scanner, Subject, edge_sharpness, image_errors, simulate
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


def run_program(name):
    return runpy.run_path(str(D654A0E / "programs" / f"{name}.txt"))


@pytest.mark.parametrize(
    ("name", "arguments", "gain"),
    [("whole_scan", ["tiny"], 1.5), ("own_motion_source", ["tiny"], 1.5), ("own_solver", [], 10)],
)
def test_the_correction_of_an_example_helps(tmp_path, name, arguments, gain):
    uncorrected, corrected = run_program(name)["main"](tmp_path / "figure.png", *arguments).values()
    assert corrected < uncorrected / gain


def test_the_example_of_undoing_a_warp(tmp_path):
    example = run_program("invert_warp")
    assert example["main"](tmp_path / "figure.png")["wavelet-FISTA"] < 0.02
    assert example["half_voxel_errors"]()["image-space gridding"] < 1e-3


def test_the_readme_writes_results_and_the_tutorial_scores_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SCAN, "SCAN.h5")
    shutil.copy(F4FC381 / "scan.truth.npz", "SCAN.truth.npz")
    left = run_program("readme_block")
    np.testing.assert_array_equal(image_in(Path("results")), left["result"].image)
    assert Path("results/report.html").exists()

    assert command("recon", "SCAN.h5", "-o", "plain", "--motion", "none", "--set", "scanner_corrections=false") == 0
    capsys.readouterr()
    run_program("tutorial_block")
    plain, corrected = (ast.literal_eval(line.partition(" ")[2]) for line in capsys.readouterr().out.splitlines())
    assert corrected["heart"] < plain["heart"]


def test_the_correction_on_the_api_page_undoes_a_known_phase(minute):
    factors = np.exp(1j * np.random.default_rng(0).uniform(-1, 1, len(minute.beats))).astype(np.complex64)
    beats = [
        replace(beat, imaging=replace(beat.imaging, data=beat.imaging.data * factor))
        for beat, factor in zip(minute.beats, factors, strict=True)
    ]
    dephased, known = replace(minute, beats=beats), run_program("api_block")["KnownPhase"](factors)
    sound, spoilt, corrected = (
        nrmc.reconstruct(scan, corrections=corrections, motion="none", scanner_corrections=False).image
        for scan, corrections in [(minute, []), (dephased, []), (dephased, [known])]
    )
    assert relative_error(corrected, sound) < relative_error(spoilt, sound) / 2


def test_the_method_alone_finds_the_heart_with_the_bins_asked_for(tiny):
    result = reconstruct(tiny[0], Settings(bins=3))
    assert image_errors(result.image, tiny[1])["heart"] < 0.08
    assert result.breathing.bins.max() == 2


class Rescaling(Correction):
    """Each method multiplies the image by a factor of its own, so their product tells which of them were heeded."""

    def correct_readouts(self, imaging, grid, journal):
        self.grid, self.journal = grid, journal
        return {beat: replace(readouts, data=2 * readouts.data) for beat, readouts in imaging.items()}

    def wrap(self, sense, samples):
        self.samples = samples
        assert (sense.input_shape, sense.output_shape[1:]) == (samples.grid.shape, samples.beats.shape)
        assert samples.readouts.data.shape == sense.output_shape
        return Multiply(1 / 1j, sense.output_shape) @ sense

    def correct_image(self, image, timing, journal):
        self.timing = timing
        assert timing.grid.shape == timing.times_s.shape == timing.order.shape == image.shape
        return 5 * image


class Sinusoid(MotionSource):
    def __init__(self):
        self.times_s, self.asked_early = [], False

    def add(self, beat):
        self.times_s.append(beat.time_s)

    def trace_so_far(self):
        self.asked_early = True
        return self.trace()

    def trace(self):
        return Trace(np.outer(np.sin(self.times_s), [6.0, 1.0, 0.0]))


def test_each_method_of_a_correction_acts_on_the_image(minute):
    settings, correction = Settings(motion="none", iterations=3, wavelet_weight=0), Rescaling()
    plain, rescaled = (reconstruct(minute, settings, corrections=each).image for each in ([], [correction]))
    assert relative_error(rescaled, 2 * 1j * 5 * plain) < 0.01
    assert (correction.grid, isinstance(correction.journal, Journal)) == (minute.grid, True)


def test_a_motion_source_follows_a_long_scan_and_gives_its_trace():
    stored, source = nrmc.read_scan(SCAN), Sinusoid()
    beats = [Heartbeat(float(number), beat.imaging) for number, beat in enumerate(list(stored.beats) * 20)]
    settings = {"iterations": 1, "bins": 2, "refinement_steps": 1, "scanner_corrections": False}
    made = nrmc.reconstruct(Scan(stored.grid, beats), motion_source=source, **settings)
    assert source.times_s == [beat.time_s for beat in beats]
    assert source.asked_early
    assert np.corrcoef(made.result.breathing.shifts_mm[:, 0], np.sin(source.times_s))[0, 1] > 0.99
    assert made.journal.inferred["motion_source"] == source.name == "Sinusoid"


@pytest.fixture(scope="module")
def instances():
    """One of each kind of object whose attributes the surface lists. Most are what the product itself hands out."""
    scan, correction, source = nrmc.read_scan(SCAN), Rescaling(), Sinusoid()
    made = nrmc.reconstruct(scan, preset="paper", bins=2, iterations=1, corrections=[correction])
    return {
        "nrmc.read_scan": scan, "Scan": scan, "Heartbeat": scan.beats[0], "Readouts": scan.beats[0].imaging,
        "nrmc.reconstruct": made, "Grid": made.grid, "Journal": made.journal, "status": made.status,
        "Result": made.result, "breathing": made.result.breathing, "registration": made.result.registration,
        "Samples": correction.samples, "Timing": correction.timing, "MotionSource": source, "Trace": source.trace(),
        "Recording": Recording("belt", np.arange(3.0), np.arange(3.0)),
        "LinearOperator": Multiply(2, SHAPE), "Wavelet": Wavelet(SHAPE),
        "Protocol": PROTOCOLS["tiny"], "Scanner": Scanner(), "Subject": Subject(), "Truth": read_truth(SCAN),
    }  # fmt: skip


@pytest.mark.parametrize("kind", SURFACE["attributes"])
def test_each_object_has_the_released_attributes(instances, kind):
    assert [name for name in SURFACE["attributes"][kind].split() if not hasattr(instances[kind], name)] == []


def test_the_three_calls_take_every_setting_and_give_what_they_save(tmp_path):
    released, followed = summary_in(D654A0E / "results")["settings"] | {"iterations": 2, "refinement_steps": 0}, []
    scan = nrmc.read_scan(SCAN, preset="fast", **released)
    made = nrmc.reconstruct(scan, progress=lambda stage, fraction: followed.append(fraction), **released)
    assert scan.settings == made.settings == Settings(**released)
    assert {0, 1} <= set(followed)
    assert (made.image.shape, made.image.dtype) == (made.grid.shape, np.float32)
    assert made.states.shape == (made.result.breathing.bins.max() + 1, *made.grid.shape)
    assert not nrmc.save(made, tmp_path, dicom=True).shortfall
    assert (summary_in(tmp_path)["software_version"], summary_in(tmp_path)["dicom"]) == (nrmc.__version__, True)
    with pytest.raises(InputError):
        nrmc.save(made, tmp_path)
    assert not nrmc.save(made, tmp_path, overwrite=True).shortfall


@pytest.mark.parametrize("method", [nrmc.reconstruct, reconstruct], ids=["nrmc", "nrmc_core"])
def test_a_token_cancels_a_run(minute, method):
    token = CancelToken()
    token.cancel()
    with pytest.raises(Cancelled):
        method(minute, cancel=token)


def test_simpleitk_moves_the_image_to_a_bin_through_its_field(tmp_path):
    assert command("recon", SCAN, "-o", tmp_path, "--set", "save_motion=true", "--set", "state_series=true") == 0
    field = sitk.ReadImage(tmp_path / "field_bin1.nii.gz", sitk.sitkVectorFloat64)
    image, transform = sitk.ReadImage(tmp_path / "image.nii.gz"), sitk.DisplacementFieldTransform(field)
    moved = sitk.Resample(image, transform, sitk.sitkBSpline, useNearestNeighborExtrapolator=True)
    state = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "states.nii.gz"))[1]
    assert relative_error(sitk.GetArrayFromImage(moved), state) < relative_error(image_in(tmp_path), state) / 2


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
        (Multiply(maps[0]) + Multiply(2, SHAPE), image * (maps[0] + 2)),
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
    solved = fista(Double(), data, prox, 2, initial=image / 2, lipschitz=8.0, on_step=residuals.append)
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
    assert command("recon", tmp_path / "scan.h5", "-o", tmp_path, "--motion", "none") == 0


@pytest.mark.parametrize("trajectory", ["cones", "radial", "centre_out", "stack_of_stars", "stack_of_spirals"])
def test_the_simulator_plays_each_trajectory_without_a_navigator(trajectory):
    grid = read_truth(SCAN).grid
    protocol = replace(Protocol(grid, grid, beats=3, coils=2, states=1).without_inav(trajectory, True), beats=3)
    scan, truth = simulate(protocol, Subject(belt=True))
    assert (scan.inav_grid, scan.continuous, [each.kind for each in scan.recordings]) == (None, True, ["belt"])
    assert truth.times_s.shape == (3,)


def test_sharpness_is_a_positive_number(tiny):
    assert 0 < edge_sharpness(tiny[1].image, tiny[1]) < np.inf
