"""What the solvers ask of a GPU, counted on the stand-in: transfers, waits, plans and memory."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from gpu_stand_in import stand_in_gpu
from references import random_complex, random_field, relative_error
from stages import estimated

from nrmc_core import Grid, Settings
from nrmc_core.calibration.coil_maps import maps_on
from nrmc_core.encoding.solve import solve, solve_image
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.model import MotionModel
from nrmc_core.motion.refinement import refine
from nrmc_core.runtime import backend
from nrmc_core.runtime.device_trial import least_pass_bytes
from nrmc_core.runtime.steps import all_at_once
from nrmc_core.settings import SolveOptions
from nrmc_core.simulation import PROTOCOLS, simulate
from nrmc_core.solvers import conjugate_gradient

PLAIN = Settings(motion="none", device="cpu", scanner_corrections=False)
NODES = (3, 4, 5)


class Step(NamedTuple):
    uploads: list
    downloads: list
    plans: int
    launches: int


@pytest.fixture
def card():
    with stand_in_gpu() as card:
        yield card


@pytest.fixture(scope="module")
def problem(minute):
    return estimated(minute, PLAIN).problem


def states_of(problem, count):
    def state(seed, beats):
        field_mm, shifts_mm = random_field(NODES, seed), np.random.default_rng(seed).normal(size=(len(beats), 3))
        return State(beats, shifts_mm, Deformation(field_mm, field_mm[0] / 30))

    return [state(*each) for each in enumerate(np.array_split(list(problem.data.readouts), count))]


def counted(card, steps):
    """What each of the steps asked for. The first includes the set-up."""
    record = []
    for _ in steps:
        record.append(Step(card.uploads, card.downloads, card.counts.pop("plan", 0), card.counts.pop("launch", 0)))
        card.uploads, card.downloads = [], []
    return record


def assert_only_scalars_cross(card, steps, most_waits):
    assert len(steps) >= 3
    assert [shape for (shape, _), times in card.uploaded.items() if times > 1] == []
    for step in steps[1:]:
        assert (step.uploads, step.plans) == ([], 0)
        passes = step.launches / min(each.launches for each in steps)  # A step that was too long is taken again.
        assert 0 < len(step.downloads) <= most_waits * passes
        # The most are three statistics for each of the wavelet's 21 bands.
        assert all(len(shape) <= 1 and math.prod(shape) <= 63 for shape in step.downloads)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize(
    ("options", "most_waits"),
    [(SolveOptions(stop_leeway=0.01), 7), (SolveOptions(iterations=4, wavelet_weight=0.01), 2)],
    ids=["automatic", "plain"],
)
def test_a_step_of_fista_fetches_a_few_scalars_however_many_states_there_are(card, problem, count, options, most_waits):
    on_gpu, states = problem.on(backend.to_device), states_of(problem, count)
    steps = counted(card, zip(range(4), solve(on_gpu, states, options), strict=False))
    assert_only_scalars_cross(card, steps, most_waits)
    # Each way, the warps' padding once, and then for each state its warp, its coils' padding and its samples.
    assert min(step.launches for step in steps) == 2 * (1 + 3 * count)
    assert sum(shape[0] for shape in steps[0].uploads if shape[1:] == (2,)) == problem.data.sample_count


@pytest.mark.parametrize("count", [2, 8])
def test_a_step_of_refinement_fetches_three_scalars(card, problem, count):
    states = [replace(state, deformation=None) for state in states_of(problem, count)]
    amplitudes = np.random.default_rng(0).normal(size=(len(problem.data.readouts), 2)).astype(np.float32)
    motion = MotionModel(amplitudes, Grid(NODES, problem.grid.fov_mm), np.zeros((2, 4, *NODES), np.float32))
    image = solve_image(problem, states, SolveOptions(iterations=2))
    *_, (expected, _) = refine(problem, states, motion, image, 10, 5)
    fits = []
    refining = refine(problem.on(backend.to_device), states, motion, backend.to_device(image), 10, 5)
    steps = counted(card, map(fits.append, refining))
    assert_only_scalars_cross(card, steps, 2)
    assert relative_error(fits[-1][0].modes.get(), expected.modes) < 1e-3


def test_conjugate_gradients_never_wait(card, problem):
    operator, data = problem.on(backend.to_device).stacked(states_of(problem, 3))
    right_side = operator.adjoint(data)
    (_, solving) = counted(card, (conjugate_gradient(operator.normal, right_side, steps) for steps in (1, 5)))
    assert solving == Step([], [], 0, 5 * 2 * (1 + 3 * 3))


@pytest.mark.parametrize(("has_room", "uploads"), [(True, 1), (False, 4)])
def test_a_very_large_scan_is_uploaded_once_if_the_card_has_room(card, problem, monkeypatch, has_room, uploads):
    states, options, samples = states_of(problem, 2), SolveOptions(iterations=3), problem.data.sample_count
    expected = solve_image(problem, states, options)
    monkeypatch.setattr("nrmc_core.data.thinning.MOST_HELD", samples // 2)
    monkeypatch.setattr("nrmc_core.data.thinning.BATCH_SAMPLES", samples // 5)
    if not has_room:
        monkeypatch.setattr(backend, "free_device_bytes", lambda: 32 * samples)
    assert relative_error(solve_image(problem.on(backend.to_device), states, options).get(), expected) < 1e-4
    assert sum(shape[0] for shape in card.uploads if shape[1:] == (2,)) >= uploads * samples
    assert (max(card.uploaded.values()) == 1) == has_room


@cache
def sixty_fourth_of_the_paper():
    """A quarter of its voxels along each axis, and at least that share of its 8.2 million samples."""
    paper = PROTOCOLS["paper"]
    grid = Grid(tuple(math.ceil(n / 4) for n in paper.grid.shape), paper.grid.fov_mm)
    problem = estimated(
        simulate(replace(paper, grid=grid, inav_grid=None, beats=50, samples=144, states=1))[0], PLAIN
    ).problem
    assert 64 * problem.data.sample_count >= 8.2e6
    return problem


@pytest.mark.parametrize(("count", "own_maps"), [(1, False), (Settings().states, False), (Settings().states, True)])
def test_the_solve_at_the_papers_size_leaves_a_gigabyte_of_eight_for_cuda(card, count, own_maps):
    problem = sixty_fourth_of_the_paper()
    if own_maps:  # A caller's come on the image's matrix.
        maps = maps_on(problem.model.coil_maps, problem.grid.shape)
        problem = replace(problem, model=replace(problem.model, coil_maps=maps))
    start = 1e-6 * random_complex(problem.grid.coarsened(2.5 * problem.grid.voxel_mm.min()).shape)
    all_at_once(solve(problem.on(backend.to_device), states_of(problem, count), SolveOptions(iterations=2), start))
    assert 2.5e9 < 64 * card.peak_bytes < 7e9


def test_the_floor_of_a_pass_is_mostly_the_transforms_of_the_coils():
    problem = sixty_fourth_of_the_paper()
    transforms = 10 * 2 * 3 * 2 * (40 * 75 * 75 * 8 * 8)  # states, directions, axes, read and write, the grid's bytes
    assert 0.6 < transforms / least_pass_bytes(problem, states_of(problem, 10)) < 0.7
