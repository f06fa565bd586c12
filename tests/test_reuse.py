"""Solving again from an estimate: `nrmc recon --reuse`, and `nrmc.estimate` in Python."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from input_forms import plain_scan, warning_codes
from references import relative_error
from release_0_1 import image_in, summary_in
from release_0_1 import nrmc as command
from wire_peers import GRID, QUICK, REFINING, WHOLE, breathing_scan, joined, serving, talk
from without_inav import scan_of

import nrmc
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import Correction, InputError
from nrmc_core.encoding.solve import LIPSCHITZ_GUESS
from nrmc_core.solvers import conjugate_gradient, fista, wavelet_l1

SAME = 1e-3
"""The relative error within which a reused estimate promises the first image."""
REFINED = {name: value for name, value in REFINING.items() if name != "iterations"}
WITHOUT_INAV = {"bins": 3, "states": 4, "refinement_steps": 3, "scanner_corrections": False, "iterations": 2}


def flags(**settings):
    return [f"--set={name}={value}" for name, value in settings.items()]


def first_run(folder, scan, **settings):
    """Gives `folder`, with the scan and its results in `first`."""
    write_scan(folder / "scan.h5", scan)
    assert command("recon", folder / "scan.h5", "-o", folder / "first", *flags(save_motion=True, **settings)) == 0
    return folder


def reuse(kept, output, *more, scan="scan.h5", results="first"):
    return command("recon", kept / scan, "--reuse", kept / results, "-o", output, *more)


def assert_same_results(again, first):
    assert relative_error(image_in(again), image_in(first)) < SAME
    assert {path.name for path in again.iterdir()} == {path.name for path in first.iterdir()}
    new, old = summary_in(again), summary_in(first)
    for key in "settings", "motion_applied", "failure", "partial", "undersampled", "unreliable", "warnings":
        assert new[key] == old[key]
    assert new["inferred"] == old["inferred"] | {"estimate_reused": True}
    assert not {"tracking", "coil maps", "density weights", "navigation", "registration"} & set(new["stage_seconds"])


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    return first_run(tmp_path_factory.mktemp("scan"), breathing_scan(), **REFINED)


@pytest.fixture(scope="module")
def estimated(kept):
    return nrmc.estimate(nrmc.read_scan(kept / "scan.h5"), **REFINED)


def test_the_default_results_come_again_and_survive_being_overwritten_from_their_own_estimate(kept, tmp_path):
    assert summary_in(kept / "first")["inferred"]["fields"] == "refined"
    folder = shutil.copytree(kept / "first", tmp_path / "results")
    assert reuse(kept, folder, results=folder) == 2
    for _ in range(2):
        assert reuse(kept, folder, "--overwrite", results=folder) == 0
        assert_same_results(folder, kept / "first")
        for name in "motion.csv", "estimate.npz":
            assert (folder / name).read_bytes() == (kept / "first" / name).read_bytes()


def test_the_papers_results_come_again(tmp_path):
    first_run(tmp_path, breathing_scan(), registration="paper", bins=2, iterations=3, self_inav_series=True)
    assert reuse(tmp_path, tmp_path / "again") == 0
    assert_same_results(tmp_path / "again", tmp_path / "first")
    assert summary_in(tmp_path / "again")["motion_applied"] == "nonrigid"


def test_a_scan_without_inavs_comes_again_with_its_files_whose_paths_the_estimate_does_not_hold(tmp_path, capsys):
    scan, trace = scan_of()[0], tmp_path / "Jane Doe.csv"
    np.savetxt(trace, np.c_[scan.recordings[0].times_s, scan.recordings[0].values], delimiter=",")
    first_run(tmp_path, replace(scan, recordings=()), breathing_file=trace, **WITHOUT_INAV)
    assert reuse(tmp_path, tmp_path / "again") == 2
    assert "breathing_file, which results do not name" in capsys.readouterr().err.splitlines()[-1]
    given = flags(breathing_file=shutil.copy(trace, tmp_path / "moved.csv"))
    assert reuse(tmp_path, tmp_path / "again", *given) == 0
    assert_same_results(tmp_path / "again", tmp_path / "first")
    assert summary_in(tmp_path / "again")["inferred"]["motion_source"] == "file"
    stored = (tmp_path / "first/estimate.npz").read_bytes()
    assert [text in stored for text in (b"breathing_file", b"Jane", tmp_path.name.encode())] == [True, False, False]

    assert reuse(tmp_path, tmp_path / "plain", "--motion", "none", *given) == 0
    assert summary_in(tmp_path / "plain")["motion_applied"] == "none"
    trace.write_text(trace.read_text().partition("\n")[2])
    assert reuse(tmp_path, tmp_path / "other", *flags(breathing_file=trace)) == 2
    assert "breathing_file cannot change" in capsys.readouterr().err


def test_a_scanners_imperfections_are_removed_again(flawed, tmp_path):
    scan, _ = flawed(delays_us=(4.0, -2.0, 3.0), receiver_jump=1.2j, arms=True, fading=0.2)
    first_run(tmp_path, scan, motion="none", iterations=2)
    assert reuse(tmp_path, tmp_path / "again") == 0
    assert_same_results(tmp_path / "again", tmp_path / "first")
    with np.load(tmp_path / "first/estimate.npz") as stored:
        description = json.loads(stored["description"].tobytes())
    assert all(description[name] for name in ("delays", "outside"))
    assert list(description["gains"]) == ["beats", "gains"]  # Part of the format that the pinned estimate lacks.


def test_a_servers_results_serve_its_spooled_scan_and_keep_their_marks(tmp_path):
    with serving(tmp_path, replace(QUICK, motion="translation", save_motion=True)) as address:
        talk(address, [joined(WHOLE)[:-9000]], half_close=True)
    (spooled,), (first,) = tmp_path.glob("*.mrd"), tmp_path.glob("*.results")
    assert reuse(tmp_path, tmp_path / "again", scan=spooled, results=first) == 0
    new, old = summary_in(tmp_path / "again"), summary_in(first)
    assert relative_error(image_in(tmp_path / "again"), image_in(first)) < SAME
    assert (new["partial"], new["unreliable"]) == (True, old["unreliable"])
    assert "poor_tracking" in [warning["code"] for warning in new["warnings"]]  # The scan is noise.


def test_a_fallback_stays_one_unless_translation_is_asked_for(tmp_path, monkeypatch):
    write_scan(tmp_path / "scan.h5", breathing_scan())
    with monkeypatch.context() as patch:
        patch.setattr("nrmc_core.pipeline.register", lambda *_: 1 / 0)
        asked = flags(save_motion=True, scanner_corrections=False, **REFINING)
        assert command("recon", tmp_path / "scan.h5", "-o", tmp_path / "first", *asked) == 1
    assert reuse(tmp_path, tmp_path / "again") == 1
    assert_same_results(tmp_path / "again", tmp_path / "first")
    assert "ZeroDivisionError" in summary_in(tmp_path / "again")["failure"]
    assert reuse(tmp_path, tmp_path / "rigid", "--motion", "translation") == 0


def test_other_settings_of_the_solve_take_effect(kept, tmp_path):
    for weight in 0, 0.2:
        assert reuse(kept, tmp_path / str(weight), *flags(wavelet_weight=weight, iterations=3, state_series=True)) == 0
    plain, smooth = (summary_in(tmp_path / name)["residuals"] for name in ("0", "0.2"))
    assert (len(plain), len(smooth), (tmp_path / "0/states.nii.gz").exists()) == (3, 3, True)
    assert smooth[-1] > 1.1 * plain[-1]


def test_a_nonrigid_estimate_gives_the_image_of_a_whole_run_with_translation(kept, tmp_path):
    assert reuse(kept, tmp_path, "--motion", "translation") == 0
    whole = nrmc.reconstruct(nrmc.read_scan(kept / "scan.h5"), **REFINED | {"motion": "translation"}).image
    assert relative_error(image_in(tmp_path), whole) < SAME < relative_error(image_in(kept / "first"), whole) / 10


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (flags(bins=3), "Setting bins cannot change to 3: the estimate was made with 2."),
        (
            flags(gradient_delays_us="1,2,3"),
            "gradient_delays_us cannot change to 1,2,3: the estimate was made with auto",
        ),
        (flags(reverse_kspace=True), "reverse_kspace cannot change to true"),
        (flags(breathing_file="belt.csv"), "breathing_file cannot change to belt.csv: the estimate was made with none"),
        (["--preset", "paper"], "cannot change"),
    ],
)
def test_a_setting_that_would_change_the_estimate_is_refused_before_the_scan_is_read(kept, capsys, more, message):
    assert reuse(kept, kept / "refused", *more, scan="absent.h5") == 2
    assert message in capsys.readouterr().err


def with_last_beat(scan, **changes):
    last = scan.beats[-1]
    changes = {name: factor * getattr(last.imaging, name) for name, factor in changes.items()}
    return replace(scan, beats=[*scan.beats[:-1], replace(last, imaging=replace(last.imaging, **changes))])


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda scan: plain_scan(GRID, GRID), "its matrix or its field of view differs"),
        (lambda scan: replace(scan, beats=scan.beats[:-1]), "it has 11 beats where that had 12"),
        (lambda scan: with_last_beat(scan, data=1.01), "its data differ"),
        (lambda scan: with_last_beat(scan, trajectory_per_mm=0.99), "its trajectory differs"),
    ],
)
def test_the_estimate_of_another_scan_is_refused(kept, tmp_path, capsys, other, difference):
    write_scan(tmp_path / "other.h5", other(breathing_scan()))
    assert reuse(kept, tmp_path / "refused", scan=tmp_path / "other.h5") == 2
    assert f"{kept / 'first/estimate.npz'} is of another scan than this one: {difference}" in capsys.readouterr().err
    assert not (tmp_path / "refused").exists()


def rewritten(path, change):
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | change(arrays))


def largest_doubled(arrays):
    name = max(arrays.keys() - {"description"}, key=lambda name: arrays[name].nbytes)
    return {name: 2 * arrays[name]}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "save_motion=true"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"(3, 8, 14, 14)", b"(3, 8, 14, 14(")), "is damaged"),
        (lambda path: rewritten(path, largest_doubled), "a checksum is wrong"),
        (lambda path: np.savez(path, image=np.zeros(3)), "is no estimate"),
        (lambda path: rewritten(path, lambda _: {"format_version": 3}), "has format 3, and this nrmc reads up to"),
    ],
    ids=["missing", "cut short", "a broken header", "edited", "foreign", "later"],
)
def test_an_estimate_that_cannot_be_read_is_refused_by_name(kept, tmp_path, capsys, spoil, message):
    spoil(path := shutil.copyfile(kept / "first/estimate.npz", tmp_path / "estimate.npz"))
    assert reuse(kept, tmp_path / "refused", results=tmp_path) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(path) in line
    assert message in line


def test_python_and_the_command_take_each_others_estimates(kept, estimated, tmp_path):
    first, scan = image_in(kept / "first"), nrmc.read_scan(kept / "scan.h5", device="cpu")
    reused = nrmc.estimate(scan, reuse=kept / "first")
    assert reused.settings.device == "cpu"
    assert relative_error(nrmc.reconstruct(reused).image, first) < SAME
    nrmc.save(nrmc.reconstruct(estimated, save_motion=True), tmp_path / "saved")
    assert reuse(kept, tmp_path / "again", results=tmp_path / "saved") == 0
    assert relative_error(image_in(tmp_path / "again"), first) < SAME


def test_settings_that_were_given_for_reading_are_applied_or_refused(kept):
    again = nrmc.estimate(nrmc.read_scan(kept / "scan.h5", wavelet_weight=0.3), reuse=kept / "first")
    assert again.settings.wavelet_weight == 0.3
    with pytest.raises(InputError, match="bins cannot change to 7"):
        nrmc.estimate(nrmc.read_scan(kept / "scan.h5", bins=7), reuse=kept / "first")


def test_one_solve_leaves_nothing_behind_for_the_next(estimated):
    before = nrmc.reconstruct(estimated)
    other = nrmc.reconstruct(estimated, motion="none", iterations=1, tolerance=1e-3)
    after = nrmc.reconstruct(estimated)
    assert (other.result.motion, len(other.result.residuals)) == ("none", 1)
    assert "not_converged" in set(warning_codes(other.journal)) - set(warning_codes(after.journal))
    np.testing.assert_array_equal(after.image, before.image)


def test_fista_on_the_operator_and_the_data_gives_the_papers_image(kept):
    found = nrmc.estimate(nrmc.read_scan(kept / "scan.h5"), preset="paper", bins=2)
    assert (found.operator.input_shape, found.operator.output_shape) == (found.grid.shape, found.data.shape)
    own = fista(found.operator, found.data, wavelet_l1(0.02, shifts=1), 10, lipschitz=LIPSCHITZ_GUESS)
    assert relative_error(found.with_image(own).image, nrmc.reconstruct(found, wavelet_weight=0.02).image) < SAME


def test_the_operator_of_refined_fields_and_soft_gating_leaves_the_solvers_own_residual():
    found = nrmc.estimate(scan_of()[0], **WITHOUT_INAV)
    assert (found.breathing.self_navigated, found.journal.inferred["fields"]) == (True, "refined")
    solved, shading = nrmc.reconstruct(found).result, found.with_image(np.ones(found.grid.shape)).result.image
    residual = relative_error(found.operator(solved.image / shading), found.data)
    assert residual == pytest.approx(solved.residuals[-1], rel=SAME)


def test_a_solution_of_ones_own_is_saved_and_recorded(kept, estimated, tmp_path):
    image = conjugate_gradient(estimated.operator.normal, estimated.operator.H(estimated.data), 3)
    own = estimated.with_image(image)
    assert not nrmc.save(own, tmp_path).shortfall
    summary = summary_in(tmp_path)
    assert (summary["inferred"]["solver"], summary["residuals"], summary["motion_applied"]) == ("own", [], "nonrigid")
    assert "solver" not in estimated.journal.inferred
    assert (tmp_path / "report.html").exists()
    np.testing.assert_array_equal(image_in(tmp_path), own.image)
    assert relative_error(own.image, image_in(kept / "first")) > 10 * SAME


def test_an_estimate_needs_the_corrections_that_it_was_made_with(kept, tmp_path):
    class Doubling(Correction):
        def correct_readouts(self, imaging, grid, journal):
            return {beat: replace(part, data=2 * part.data) for beat, part in imaging.items()}

    scan = nrmc.read_scan(kept / "scan.h5", motion="none", iterations=1, scanner_corrections=False, save_motion=True)
    nrmc.save(first := nrmc.reconstruct(scan, corrections=[Doubling()]), tmp_path)
    again = nrmc.estimate(scan, reuse=tmp_path, corrections=[Doubling()])
    assert relative_error(nrmc.reconstruct(again).image, first.image) < SAME
    with pytest.raises(InputError, match="Doubling"):
        nrmc.estimate(scan, reuse=tmp_path)
    with pytest.raises(InputError, match="made with motion=none, and cannot give translation"):
        nrmc.reconstruct(again, motion="translation")


def test_mistakes_in_python_are_named(kept, estimated):
    other_reading = nrmc.read_scan(kept / "scan.h5", prewhitened=True)
    for message, call in [
        ("Setting states cannot change", lambda: nrmc.reconstruct(estimated, states=3)),
        ("Give them to nrmc.estimate", lambda: nrmc.reconstruct(estimated, corrections=[Correction()])),
        ("Setting prewhitened cannot change", lambda: nrmc.estimate(other_reading, reuse=kept / "first")),
        (r"shape \(8, 14, 14\)", lambda: estimated.with_image(np.zeros((14, 14, 8)))),
        ("must be finite", lambda: estimated.with_image(np.full(estimated.grid.shape, np.nan))),
    ]:
        with pytest.raises(InputError, match=message):
            call()
