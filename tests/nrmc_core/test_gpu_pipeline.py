"""The whole method on the stand-in and on a real GPU, and the ways back to the CPU."""

import math
from collections import Counter
from dataclasses import replace
from unittest import mock

import pytest
from gpu_stand_in import CuFFTError, OutOfMemoryError, Plan, gpu, no_cupy, stand_in_gpu
from references import relative_error
from stages import Replay, finished, inav_trace

from nrmc_core import Grid, InputError, Journal, Settings, backend, reconstruct
from nrmc_core.calibration.density import density_weights
from nrmc_core.device import check_gpu
from nrmc_core.motion.selection import NODE_SPACING_MM
from nrmc_core.settings import SolveOptions
from nrmc_core.simulation import Protocol, simulate
from nrmc_core.solve import MIDDLE_STEPS, solve_by_stages, solve_image
from nrmc_core.steps import all_at_once

QUICK = Settings(iterations=3, bins=2, states=3, refinement_steps=3, inav_iterations=3, wavelet_shifts=2)
FOV_MM = (138.0, 253.0, 253.0)
COARSE = Protocol(Grid((16, 30, 30), FOV_MM), Grid((12, 22, 22), FOV_MM), 24, coils=2, inav_undersampling=2, states=6)
"""Finer than the motion model's nodes, so that an image cannot pass for them."""


class Watcher(Journal):
    """Calls `on_progress(stage, fraction)`."""

    def __init__(self, on_progress):
        super().__init__()
        self.progress = on_progress


def solver(scan):
    """`solve(journal, **settings)` for a scan that is tracked once."""
    source = Replay(inav_trace(scan, QUICK))

    def solve(journal, **changes):
        return reconstruct(
            scan,
            replace(QUICK, **changes),
            journal=journal,
            motion_source=source if changes.get("motion") != "none" else None,
        )

    return solve


def codes(journal):
    return [warning["code"] for warning in journal.warnings if warning["code"].startswith("gpu")]


@pytest.fixture(scope="module")
def solve_coarse():
    return solver(simulate(COARSE)[0])


@pytest.fixture(scope="module")
def coarse_on_cpu(solve_coarse):
    return solve_coarse(Journal(), device="cpu")


@pytest.fixture(scope="module")
def coarse_on_stand_in(solve_coarse):
    """The result, the journal, and (stage, fraction, shapes downloaded, shapes uploaded) at each step of progress."""
    steps = []

    def note(stage, fraction):
        steps.append((stage, fraction, card.downloads, card.uploads))
        card.downloads, card.uploads = [], []

    with stand_in_gpu() as card:
        journal = Watcher(note)
        return solve_coarse(journal), journal, steps


@pytest.fixture(scope="module")
def solve_minute(minute):
    """So few data cannot tell the candidates apart. The refined one is made to win, since it carries an image."""
    return mock.patch("nrmc_core.motion.selection.WORTHWHILE", 10)(solver(minute))


@pytest.fixture(scope="module")
def minute_on_cpu(solve_minute):
    return solve_minute(Journal(), device="cpu")


def assert_same_nonrigid_result(result, journal, expected):
    assert (result.motion, journal.inferred["fields"], codes(journal)) == ("nonrigid", "refined", [])
    assert journal.inferred["device"].startswith("cuda")
    assert relative_error(result.image, expected.image) < 0.01
    assert relative_error(result.registration.fields_mm, expected.registration.fields_mm) < 0.05


def test_the_nonrigid_method_on_the_stand_in_matches_the_cpu(coarse_on_stand_in, coarse_on_cpu):
    assert_same_nonrigid_result(*coarse_on_stand_in[:2], coarse_on_cpu)


def test_the_nonrigid_method_on_a_real_gpu_matches_the_cpu(solve_coarse, coarse_on_cpu):
    with gpu("real"):
        journal = Journal()
        assert_same_nonrigid_result(solve_coarse(journal, device="cuda"), journal, coarse_on_cpu)


def test_no_image_or_data_cross_during_iterations(coarse_on_stand_in):
    grid, steps = COARSE.grid, coarse_on_stand_in[2]
    nodes = grid.coarsened(NODE_SPACING_MM).shape
    # The first step of a fit follows its set-up, and a stage's last call follows the download of its result.
    solving = [step[2:] for step in steps if step[0] == "nonrigid solve"][2:-1]
    refining = [step[2:] for step in steps if step[0] == "refinement"][4:-1]  # after two trials
    del refining[QUICK.refinement_steps - 1]
    assert (len(solving), len(refining)) == (QUICK.iterations - 1, 2 * (QUICK.refinement_steps - 1))

    def small_matrix(shape):
        return len(shape) == 2 and max(shape) <= max(grid.shape)

    for downloads, uploads in solving:
        assert not downloads
        assert all(map(small_matrix, uploads))
    for downloads, uploads in refining:
        assert set(downloads) == {(4, *nodes)}
        assert all(small_matrix(shape) or shape[-3:] == nodes for shape in uploads)


def test_the_transfers_plans_and_transforms_of_a_run_are_counted(solve_coarse):
    stages, coils, states = {}, COARSE.coils, QUICK.states

    def note(stage, fraction):
        if fraction == 0:
            card.downloads, card.uploads, card.counts = [], [], Counter()
        large = ([shape for shape in each if math.prod(shape) > 2000] for each in (card.uploads, card.downloads))
        stages[stage] = *large, card.counts.copy()

    with stand_in_gpu() as card:
        passes = len(solve_coarse(Watcher(note), iterations="auto").residuals)
        assert not card.pinned
    samples, matrix = stages["density weights"][1][0][0], COARSE.grid.shape
    assert stages["density weights"][:2] == ([(samples, 3)], [(samples,)])
    (centre, *_), (maps, broad_phase), counts = stages["coil maps"]
    assert broad_phase == maps
    assert (centre[0], maps[0], counts["plan"], counts["execute"]) == (coils, coils, 2, 1 + coils)

    uploads, downloads, counts = stages["nonrigid solve"]
    assert (downloads, uploads.count(maps)) == ([matrix], 1)
    assert sum(shape[0] for shape in uploads if shape[1:] == (coils,)) == samples
    # In each pass, each state has a warp and a NUFFT a coil, there and back. The last step is not checked.
    assert (counts["plan"], counts["setpts"], counts["fft"]) == (2, 4 * states * passes, 2 * passes)
    assert counts["execute"] == 2 * (1 + coils) * states * passes


def test_a_start_much_coarser_than_the_image_as_at_the_papers_size(minute):
    ended = finished(minute, replace(QUICK, device="cpu", states=2))
    problem, states = ended.problem, ended.estimate_motion("nonrigid").states
    options = SolveOptions(stop_leeway=0.01, wavelet_shifts=1)
    start, coils = solve_image(problem.coarsened(4 * problem.grid.voxel_mm.min()), states, QUICK), 2
    with mock.patch("nrmc_core.solve.MOST_STEPS", 1):
        expected = all_at_once(solve_by_stages(problem, states, options, start)).image
        with stand_in_gpu() as card:
            image = all_at_once(solve_by_stages(problem.on(backend.to_device), states, options, start)).image
            assert not [shape for shape in card.downloads if math.prod(shape) > 100]
            # The middle matrix, the grid that predicts from it, and the whole matrix, whose one step is checked.
            assert (card.counts["plan"], card.counts["fft"]) == (2 + 1 + 2, 2 * (MIDDLE_STEPS + 2))
            assert sum(shape[1:] == (coils,) for shape in card.uploads) == 3 * len(states)
            assert relative_error(backend.to_host(image), expected) < 0.01


def test_the_papers_self_inavs_get_their_density_weights_on_the_gpu(minute):
    with stand_in_gpu(), mock.patch("nrmc_core.encoding.data.density_weights", wraps=density_weights) as weights:
        reconstruct(minute, replace(QUICK, registration="paper"))
        assert [backend.on_host(call.args[1]) for call in weights.call_args_list] == [False] * (1 + QUICK.bins)


def test_the_head_start_runs_on_the_gpu_and_outlives_its_failure(monkeypatch):
    monkeypatch.setattr("nrmc_core.head_start.FIRST_BEATS", 1)
    scan = simulate(replace(COARSE, grid=Grid((12, 22, 22), FOV_MM), beats=56, cones_per_beat=6, states=4))[0]
    expected, journal = reconstruct(scan, replace(QUICK, device="cpu")).image, Journal()

    def failing_beats(card):
        for index, beat in enumerate(scan.beats):
            if index == 47:
                assert card.counts["execute"] > 100
                card.faults["setpts"] = RuntimeError
            yield beat

    with stand_in_gpu() as card:
        result = finished(replace(scan, beats=failing_beats(card)), QUICK, journal).solve()
    assert (codes(journal), "head_start" in journal.inferred) == (["gpu_failed"], True)
    assert relative_error(result.image, expected) < 0.05


def test_every_cuda_version_that_pip_installed_is_loaded_for_cufinufft(tmp_path, monkeypatch):
    files = [
        "nvidia/cu13/lib/libcudart.so.13",
        "nvidia/cuda_runtime/lib/libcudart.so.12",
        "nvidia/cufft/libcufft.so.11",
    ]
    for index, file in enumerate(reversed(files)):
        (folder := tmp_path / f"nvidia_part{index}-1.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: nvidia-part{index}\nVersion: 1\n")
        (folder / "RECORD").write_text(f"{file},,\n")
        (tmp_path / file).parent.mkdir(parents=True)
        (tmp_path / file).touch()
    monkeypatch.syspath_prepend(tmp_path)
    with stand_in_gpu(), mock.patch("nrmc_core.backend.ctypes") as ctypes:
        assert not check_gpu().problem
    loaded = [call.args[0] for call in ctypes.CDLL.call_args_list if call.args[0].startswith(str(tmp_path))]
    assert (sorted(loaded[:2]), loaded[2:]) == (
        [str(tmp_path / file) for file in files[:2]],
        [str(tmp_path / files[2])],
    )


@pytest.mark.parametrize("kind", ["stand-in", "real"])
@pytest.mark.parametrize("changes", [{"motion": "translation"}, {"registration": "paper"}])
def test_the_other_corrections_match_the_cpu(solve_minute, kind, changes):
    with gpu(kind):
        journal = Journal()
        image = solve_minute(journal, device="cuda", **changes).image
    assert not codes(journal)
    assert relative_error(image, solve_minute(Journal(), device="cpu", **changes).image) < 0.01


@pytest.mark.parametrize(
    ("stage", "midway", "action", "error"),
    [
        ("registration", False, "allocate", OutOfMemoryError),
        ("registration", True, "plan", RuntimeError),
        ("refinement", True, "setpts", RuntimeError),
        ("nonrigid solve", True, "fft", CuFFTError),
    ],
)
def test_when_memory_runs_out_the_cpu_finishes_the_same_correction(
    solve_minute, minute_on_cpu, stage, midway, action, error
):
    def run_out(now, fraction):
        if now == stage and (fraction > 0) == midway:
            card.faults |= {action: error, "driver": RuntimeError}

    with stand_in_gpu() as card:
        journal = Watcher(run_out)
        result = solve_minute(journal)
        assert not card.plans
    assert codes(journal) == ["gpu_failed"]
    assert error.__name__ in journal.warnings[-1]["message"]
    assert journal.inferred["device"] == "cpu, after the GPU failed"
    assert (result.motion, journal.inferred["fields"]) == ("nonrigid", "refined")
    assert len(result.residuals) == QUICK.iterations
    assert relative_error(result.image, minute_on_cpu.image) < 0.01


def test_a_gpu_that_computes_wrongly_is_not_used(minute, solve_minute, monkeypatch):
    execute = Plan.execute
    monkeypatch.setattr(Plan, "execute", lambda self, data: 1.05 * execute(self, data))
    with stand_in_gpu():
        journal = Journal()
        image = solve_minute(journal, motion="none").image
        assert relative_error(image, solve_minute(Journal(), motion="none", device="cpu").image) == 0
        assert (codes(journal), journal.inferred["device"]) == (["gpu_unusable"], "cpu")
        with pytest.raises(InputError, match="differs from the CPU in NUFFT"):
            reconstruct(minute, Settings(device="cuda"))


def test_the_check_runs_once_and_not_for_the_cpu(solve_minute):
    with stand_in_gpu() as card:
        solve_minute(Journal(), device="cpu", motion="none")
        assert not card.uploads
        assert check_gpu() is check_gpu()


def test_without_cupy_auto_is_quiet_and_cuda_is_refused_before_any_work(minute, solve_minute):
    with no_cupy():
        journal = Journal()
        solve_minute(journal, motion="none")
        assert (codes(journal), journal.inferred["device"]) == ([], "cpu")
        journal = Journal()
        with pytest.raises(InputError, match="CuPy is not installed"):
            reconstruct(minute, Settings(device="cuda"), journal=journal)
        assert not journal.stage_seconds
