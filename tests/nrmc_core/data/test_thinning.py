"""A scan with very many samples, here by lowering what counts as that."""

from dataclasses import replace

import numpy as np
import pytest
from references import relative_error
from stages import estimated
from without_inav import QUICK, STILL, few_patterns, scan_of  # noqa: F401 (a fixture)

from nrmc_core import Journal, Settings, reconstruct
from nrmc_core.corrections import outside_anatomy
from nrmc_core.data import thinning
from nrmc_core.encoding.solve import solve_image
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.simulation import Scanner, image_errors

UNMOVED = replace(QUICK, motion="none")


@pytest.fixture
def lower_limits(monkeypatch):
    def lower():
        for module in (thinning, outside_anatomy):
            monkeypatch.setattr(module, "MOST_SAMPLES", 30_000)
        monkeypatch.setattr(thinning, "MOST_HELD", 30_000)
        monkeypatch.setattr(thinning, "BATCH_SAMPLES", 10_000)
        monkeypatch.setattr(thinning, "WHOLE_CELLS", 4.0)

    return lower


def test_equations_that_are_set_up_for_each_pass_give_the_same_image(lower_limits):
    scan, truth = scan_of()
    problem, halves = estimated(scan, UNMOVED).problem, np.array_split(np.arange(len(scan.beats)), 2)
    fields = (Deformation(np.full((3, 4, 4, 4), size, np.float32)) for size in (0, 2))
    states = [State(beats, truth.shifts_mm[beats], field) for beats, field in zip(halves, fields, strict=True)]
    held = solve_image(problem, states, replace(UNMOVED, iterations=3))
    lower_limits()
    assert problem.data.sample_count > 2 * thinning.MOST_HELD
    assert relative_error(solve_image(problem, states, replace(UNMOVED, iterations=3)), held) < 1e-3


def test_fewer_readouts_still_calibrate_the_scan_and_find_its_flaws(lower_limits):
    scan, truth = scan_of(subject=STILL, scanner=Scanner(arms=True, delays_us=(20, -15, 10)))
    flawless = reconstruct(scan_of(subject=STILL)[0], UNMOVED)
    lower_limits()
    imaging = {index: beat.imaging for index, beat in enumerate(scan.beats)}
    few = thinning.with_fewer_readouts(imaging, scan.grid)
    assert sum(part.lengths.sum() for part in few.values()) < 0.6 * sum(part.lengths.sum() for part in imaging.values())
    corrected = reconstruct(scan, Settings(motion="none"), journal=(journal := Journal()))
    assert journal.inferred["gradient_delays_us"] == pytest.approx((20, -15, 10), abs=2)
    assert journal.inferred["outside_signal"] > 0.2
    assert image_errors(corrected.image, truth)["heart"] < 1.2 * image_errors(flawless.image, truth)["heart"]


def test_a_coarse_problem_drops_only_crowded_samples_and_keeps_their_weight(monkeypatch):
    scan = estimated(scan_of(subject=STILL)[0], UNMOVED)
    whole, states = scan.problem.coarsened(14), scan.motion.states
    monkeypatch.setattr(thinning, "PLENTY", 0)
    thin = scan.problem.coarsened(14)
    wanted = thinning.PLENTY_PER_CELL * np.prod(thin.grid.shape) * np.pi / 6
    assert thin.data.sample_count == pytest.approx(wanted, rel=0.1)
    assert thin.data.sample_count < whole.data.sample_count / 2
    weights, all_weights = (each.data.samples(states[0]).weights for each in (thin, whole))
    assert weights.sum() == pytest.approx(all_weights.sum(), rel=0.01)
    assert relative_error(*(solve_image(each, states, UNMOVED) for each in (thin, whole))) < 0.05


@pytest.mark.parametrize("counts", [[0], [5], [3_000_000, 0, 1], [100_000] * 90])
def test_batches_cover_everything_once_and_in_order(counts):
    runs = list(thinning.batches(np.array(counts)))
    assert np.concatenate(runs).tolist() == list(range(len(counts)))
    assert all(np.take(counts, run).sum() <= thinning.BATCH_SAMPLES + max(counts) for run in runs)
