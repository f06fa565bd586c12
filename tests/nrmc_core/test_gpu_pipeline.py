"""The whole method on the stand-in and on a real GPU, and the ways back to the CPU."""

import math
from collections import Counter
from dataclasses import replace
from unittest import mock

import pytest
from gpu_stand_in import CuFFTError, DeviceArray, OutOfMemoryError, gpu, no_cupy, planted, stand_in_gpu
from references import relative_error
from stages import Replay, estimated, fed, final, inav_trace, solved

from nrmc_core import Grid, InputError, Journal, Settings, reconstruct
from nrmc_core.calibration.density import density_weights
from nrmc_core.encoding.solve import MIDDLE_STEPS, solve_by_stages, solve_image
from nrmc_core.motion.refinement import refine
from nrmc_core.online import Schedule
from nrmc_core.operators.taps import PHASES
from nrmc_core.runtime import backend
from nrmc_core.runtime.device import check_gpu
from nrmc_core.runtime.steps import all_at_once
from nrmc_core.settings import SolveOptions
from nrmc_core.simulation import Protocol, simulate

QUICK = Settings(iterations=3, bins=2, states=3, refinement_steps=3, inav_iterations=3, wavelet_shifts=2)
AT_ONCE = Schedule(first_beat=1)
FOV_MM = (138.0, 253.0, 253.0)
COARSE = Protocol(Grid((16, 30, 30), FOV_MM), Grid((12, 22, 22), FOV_MM), 24, coils=2, inav_undersampling=2, states=6)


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
def solve_minute(minute):
    return solver(minute)


@pytest.fixture(scope="module")
def minute_on_cpu(solve_minute):
    return solve_minute(Journal(), device="cpu")


@pytest.mark.parametrize("kind", ["stand-in", "real"])
def test_the_nonrigid_method_matches_the_cpu(kind, solve_coarse, coarse_on_cpu):
    with gpu(kind):
        journal = Journal()
        result = solve_coarse(journal, device="cuda")
    assert (result.motion, journal.inferred["fields"], codes(journal)) == ("nonrigid", "refined", [])
    assert journal.inferred["device"].startswith("cuda")
    assert relative_error(result.image, coarse_on_cpu.image) < 1e-3
    assert relative_error(result.registration.fields_mm, coarse_on_cpu.registration.fields_mm) < 0.01


def test_each_stage_sends_its_data_once_and_a_run_leaves_nothing_on_the_card(solve_coarse):
    stages, coils, states = {}, COARSE.coils, QUICK.states

    def note(stage, fraction):
        if fraction == 0:
            card.downloads, card.uploads, card.counts = [], [], Counter()
        transfers = [shape for shape in card.uploads if shape[0] != PHASES], card.downloads
        large = ([shape for shape in each if math.prod(shape) > 2000] for each in transfers)
        stages[stage] = *large, card.counts.copy()

    with stand_in_gpu() as card:
        passes = len(solve_coarse(Watcher(note), iterations="auto").residuals)
        assert card.used_bytes == 0
    samples, matrix = stages["density weights"][1][0][0], COARSE.grid.shape
    assert stages["density weights"][:2] == ([(samples, 3)], [(samples,)])
    maps, broad_phase = stages["coil maps"][1]
    assert (broad_phase, maps[0]) == (maps, coils)

    uploads, downloads, counts = stages["nonrigid solve"]
    assert (downloads, uploads.count(maps)) == ([matrix], 1)
    assert sum(shape[0] for shape in uploads if shape[1:] == (coils,)) == samples
    # Each way in each pass, the warps share two transforms, and each state has one. The last step is not checked.
    assert (counts["plan"], counts["fft"]) == (3, 2 * (2 + states) * passes)


def test_a_start_much_coarser_than_the_image_as_at_the_papers_size(minute):
    ended = estimated(minute, replace(QUICK, device="cpu", states=2))
    problem, states = ended.problem, ended.motion.states
    options = SolveOptions(stop_leeway=0.01, wavelet_shifts=1)
    start, coils = solve_image(problem.coarsened(4 * problem.grid.voxel_mm.min()), states, QUICK), 2
    with mock.patch("nrmc_core.encoding.solve.MOST_STEPS", 1):
        expected = all_at_once(solve_by_stages(problem, states, options, start)).image
        with stand_in_gpu() as card:
            image = all_at_once(solve_by_stages(problem.on(backend.to_device), states, options, start)).image
            assert not [shape for shape in card.downloads if math.prod(shape) > 100]
            # The middle matrix, the grid that predicts from it, and the whole matrix, whose one step is checked.
            assert (card.counts["plan"], card.counts["fft"]) == (3 * 3, 2 * (2 + len(states)) * (MIDDLE_STEPS + 2))
            assert sum(shape[1:] == (coils,) for shape in card.uploads) == 3 * len(states)
            assert relative_error(backend.to_host(image), expected) < 1e-3


def test_the_papers_self_inavs_get_their_density_weights_on_the_gpu(minute):
    with stand_in_gpu(), mock.patch("nrmc_core.encoding.data.density_weights", wraps=density_weights) as weights:
        reconstruct(minute, replace(QUICK, registration="paper"))
        assert [backend.on_host(call.args[1]) for call in weights.call_args_list] == [False] * (1 + QUICK.bins)


@pytest.fixture(scope="module")
def long_scan():
    """The scan, which ends amid a round's refinement, and its image from the CPU."""
    scan = simulate(replace(COARSE, grid=Grid((12, 22, 22), FOV_MM), beats=56, cones_per_beat=6, states=4))[0]
    return scan, solved(scan, replace(QUICK, device="cpu"), schedule=AT_ONCE).image


def test_the_head_start_fetches_its_fit_only_when_a_round_ends(long_scan, monkeypatch):
    (scan, expected), journal, steps = long_scan, Journal(), []

    def noting_refine(*arguments):
        for index, fit in enumerate(refine(*arguments)):
            if index:
                steps.append(card.downloads)
            card.downloads = []
            yield fit

    monkeypatch.setattr("nrmc_core.motion.selection.refine", noting_refine)
    with stand_in_gpu() as card:
        online = fed(scan, QUICK, journal, AT_ONCE)
        online.close()
        assert len(steps) > 3
        assert {shape for downloads in steps for shape in downloads} == {(), (2,)}
        assert card.used_bytes == 0
        assert relative_error(final(online, QUICK, journal).image, expected) < 0.01
    assert (codes(journal), "rounds_dropped" in journal.inferred) == ([], False)


@pytest.mark.parametrize("ends_at_once", [False, True])
def test_the_head_start_outlives_a_gpu_that_dies_with_its_fit(long_scan, monkeypatch, ends_at_once):
    """The CPU takes the round again. If the scan ends before it can, the motion is fitted from the start."""
    (scan, expected), journal = long_scan, Journal()

    def dying_refine(*arguments):
        for fit in refine(*arguments):
            if len(fed_beats) > 30:
                card.faults = dict.fromkeys(["allocate", "download", "driver", "fft", "launch"], RuntimeError)
            yield fit

    def beats():
        for beat in scan.beats:
            if not (card.faults and ends_at_once):
                fed_beats.append(beat)
                yield beat

    fed_beats = []
    monkeypatch.setattr("nrmc_core.motion.selection.refine", dying_refine)
    with stand_in_gpu() as card:
        running = fed(replace(scan, beats=beats()), QUICK, journal, AT_ONCE)
        assert card.faults
        result = final(running, QUICK, journal)
    if ends_at_once:
        expected = reconstruct(replace(scan, beats=fed_beats), replace(QUICK, device="cpu")).image
    assert (codes(journal), "head_start" in journal.inferred) == (["gpu_failed"], not ends_at_once)
    assert relative_error(result.image, expected) < 0.05


@pytest.mark.parametrize("kind", ["stand-in", "real"])
@pytest.mark.parametrize("changes", [{"motion": "translation"}, {"registration": "paper"}])
def test_the_other_corrections_match_the_cpu(solve_minute, kind, changes):
    with gpu(kind):
        journal = Journal()
        image = solve_minute(journal, device="cuda", **changes).image
    assert not codes(journal)
    assert relative_error(image, solve_minute(Journal(), device="cpu", **changes).image) < 1e-3


@pytest.mark.parametrize(
    ("stage", "midway", "action", "error"),
    [
        ("registration", False, "allocate", OutOfMemoryError),
        ("registration", True, "plan", CuFFTError),
        ("refinement", True, "launch", RuntimeError),
        ("nonrigid solve", True, "fft", CuFFTError),
    ],
)
def test_when_the_gpu_fails_the_cpu_finishes_the_same_correction(
    solve_coarse, coarse_on_cpu, stage, midway, action, error
):
    def run_out(now, fraction):
        if now == stage and (fraction > 0) == midway:
            card.faults |= {action: error, "driver": RuntimeError}

    with stand_in_gpu() as card:
        journal = Watcher(run_out)
        result = solve_coarse(journal)
    assert codes(journal) == ["gpu_failed"]
    assert error.__name__ in journal.warnings[-1]["message"]
    assert journal.inferred["device"] == "cpu, after the GPU failed"
    assert (result.motion, journal.inferred["fields"]) == ("nonrigid", "refined")
    assert len(result.residuals) == QUICK.iterations
    assert relative_error(result.image, coarse_on_cpu.image) < 0.01


def test_a_card_that_fills_up_gives_its_memory_back_and_the_cpu_gives_the_image(solve_minute, minute_on_cpu):
    def fill_up(stage, fraction):
        if stage == "nonrigid solve":
            card.total_bytes = 10**6

    with stand_in_gpu() as card:
        journal = Watcher(fill_up)
        image = solve_minute(journal, device="cuda").image
        assert card.used_bytes == 0
    assert codes(journal) == ["gpu_failed"]
    assert "Out of memory" in journal.warnings[-1]["message"]
    assert relative_error(image, minute_on_cpu.image) < 0.01


def test_an_image_that_the_gpu_spoils_comes_from_the_cpu(solve_minute, minute_on_cpu, monkeypatch):
    get = DeviceArray.get

    def spoil(stage, fraction):
        if (stage, fraction) == ("nonrigid solve", 0):
            monkeypatch.setattr(DeviceArray, "get", lambda self: get(self) * math.nan if self.ndim == 3 else get(self))

    with stand_in_gpu():
        journal = Watcher(spoil)
        result = solve_minute(journal)
    assert (codes(journal), result.motion) == (["gpu_failed"], "nonrigid")
    assert relative_error(result.image, minute_on_cpu.image) < 0.01


def test_a_gpu_that_computes_wrongly_is_not_used(minute, solve_minute):
    with planted("float total = 0;", "float total = 0.1;"), stand_in_gpu():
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
