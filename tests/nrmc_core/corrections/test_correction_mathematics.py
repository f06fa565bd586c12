"""The searches for imperfections, against closed forms and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from references import random_complex, relative_error

from nrmc_core import Grid, Readouts
from nrmc_core.corrections import edges, gradient_delays, off_resonance
from nrmc_core.corrections.centre.basis import Basis, any_object, lattice
from nrmc_core.corrections.centre.beats import analyse_beats
from nrmc_core.corrections.centre.by_beat import fit_each_beat, gain_columns
from nrmc_core.corrections.centre.model import CentreModel
from nrmc_core.corrections.centre.samples import Centre
from nrmc_core.corrections.delays import Delays
from nrmc_core.encoding.timing import Timing, filtered
from nrmc_core.solvers.robust import cauchy_regression

GRID = Grid((24, 24, 24), (240.0, 240.0, 240.0))
PLACES_MM = np.random.default_rng(1).uniform(-45, 45, (12, 3))
STRENGTHS = 1 + 0.4 * random_complex((3, 12))
"""[coil, point] an object of a few points, whose signal is a direct sum."""


def signal(per_mm, strengths=STRENGTHS):
    return strengths @ np.exp(-2j * np.pi * PLACES_MM @ per_mm.T)


def spokes(beat, delays_us=(0, 0, 0), strengths=STRENGTHS):
    """Whole spokes, at 4 us and a quarter of a cell to a sample. The delays are along slice, phase and read."""
    directions = np.random.default_rng(beat).normal(size=(14, 1, 3))
    per_mm_us = directions / np.linalg.norm(directions, axis=2, keepdims=True) / 240 / 16
    times_us = 4.0 * np.arange(-24, 24)[:, None]
    stated, played = ((per_mm_us * (times_us - np.array(each))).reshape(-1, 3) for each in (0, delays_us))
    times_s = np.tile(4e-6 * np.arange(48, dtype=np.float32), 14)
    return Readouts(signal(played, strengths).astype(np.complex64), stated.astype(np.float32), np.full(14, 48), times_s)


def test_the_basis_predicts_an_objects_signal_at_held_out_readouts():
    basis = any_object((True,) * 3, 1.5)
    centre = Centre.of({beat: spokes(beat) for beat in range(20)}, GRID, None, basis, 5000)
    model, held_out = CentreModel(centre, basis, basis.values(basis.waves(centre.cells())), []), centre.held_out
    assert np.linalg.norm(model.unexplained(centre.data)[held_out]) < 0.01 * np.linalg.norm(centre.data[held_out])
    noise = random_complex(centre.data.shape)
    assert np.linalg.norm(model.unexplained(noise)[held_out]) > 0.99 * np.linalg.norm(noise[held_out])


def test_the_fit_by_beat_is_the_joint_least_squares_solution():
    positions = lattice(0.25, 0.3, np.ones(3, bool))
    basis = Basis(positions, np.ones(len(positions)), 1.5)
    centre = Centre.of({beat: spokes(beat) for beat in range(6)}, GRID, None, basis, 600)
    functions, fitted = basis.values(basis.waves(centre.cells())), ~centre.held_out
    columns, data = gain_columns(centre.data), random_complex(centre.data.shape)
    model = CentreModel(centre, basis, functions, [], precise=True)
    found = fit_each_beat(
        centre, columns, data, lambda each: model.unexplained(each) * fitted[:, None], np.zeros((6, 0))
    )

    def projected(values):
        left = values[fitted] - functions[fitted] @ np.linalg.lstsq(functions[fitted], values[fitted], rcond=None)[0]
        return left.astype(complex).view(float).ravel()

    by_beat = np.eye(6)[centre.rows] - 1 / 6  # The weights have no mean.
    design = np.array([projected(columns[:, column] * each[:, None]) for each in by_beat.T for column in range(2)]).T
    assert relative_error(found.ravel(), np.linalg.lstsq(design, projected(data), rcond=1e-6)[0]) < 0.01


def test_gains_and_a_signal_of_the_breathing_are_told_apart():
    random = np.random.default_rng(0)
    depths, gains = random.normal(size=24), np.exp(0.2 * random_complex((24,)))
    pattern = 0.05 * random_complex((3, 12), 1)
    imaging = {beat: spokes(beat, strengths=gains[beat] * (STRENGTHS + depths[beat] * pattern)) for beat in range(24)}
    changes = analyse_beats(imaging, GRID, None, None)
    assert abs(np.corrcoef(changes.signals[:, 0], depths)[0, 1]) > 0.99
    # What the pattern has in common with the object counts as a gain.
    design, logs = np.column_stack([np.ones(24), depths]), np.log(changes.gains / gains / (changes.gains / gains)[0])
    assert (logs - design @ np.linalg.lstsq(design, logs, rcond=None)[0]).std() < 0.005


@pytest.mark.parametrize(
    ("position_mm", "receiver_us"), [((0, 0, 0), 0), ((30, -40, 20), 0), ((30, -40, 20), 0.8)], ids=str
)
def test_one_step_of_variable_projection_leads_to_a_small_delay(position_mm, receiver_us):
    positions = lattice(0.1, 0.4, np.ones(3, bool))
    basis, true_us = Basis(positions, np.ones(len(positions)), 2.5), np.array([0.6, -0.3, 0.9])
    position_mm = np.array(position_mm, float)

    def off_centre(part):
        speeds = np.repeat(np.diff(part.trajectory_per_mm, axis=0)[::48] / 4, 48, axis=0)
        return replace(
            part, data=part.data * np.exp(2j * np.pi * speeds @ ((true_us - receiver_us) * position_mm)[::-1])
        )

    centre = Centre.of({beat: off_centre(spokes(beat, true_us[::-1])) for beat in range(20)}, GRID, None, basis, 5000)
    free, terms = list(range(6 if receiver_us else 3)), receiver_us * position_mm
    undelayed, right = (
        gradient_delays._variable_projection(centre, basis, np.zeros((20, 0)), free, each)
        for each in (Delays(np.zeros(3), None, position_mm), Delays(true_us, None, position_mm, terms))
    )
    np.testing.assert_allclose(undelayed.step_us, [*true_us, *terms / gradient_delays.USUAL_OFFSET_MM], atol=0.1)
    np.testing.assert_allclose(right.step_us, 0, atol=0.05)
    assert right.held_out_errors.sum() < 0.1 * undelayed.held_out_errors.sum()


def test_edges_show_a_small_frequency_and_a_decay_apart():
    grid = Grid((32, 32, 32), (96.0, 96.0, 96.0))
    cycles = np.meshgrid(*3 * [np.fft.fftfreq(32)], indexing="ij")
    timing = Timing(grid, 4e-3 * np.linalg.norm(cycles, axis=0), 2 * cycles[0])
    ball = np.linalg.norm(np.meshgrid(*grid.axes_mm(), indexing="ij"), axis=0) < 30
    smooth = np.exp(-20 * np.sum(np.square(cycles), axis=0))
    image = filtered(ball.astype(float), smooth * np.exp(-2j * np.pi * 12 * timing.times_s) * (1 - 0.1 * timing.order))
    assert np.median(edges.frequencies_hz(image, timing, 20).values) == pytest.approx(12, rel=0.1)
    assert np.median(edges.slopes(image, timing, 20).values) == pytest.approx(-0.1, rel=0.1)


def test_kriging_follows_a_smooth_field_past_outliers_and_finds_none_in_noise():
    random = np.random.default_rng(0)
    places_mm, errors_hz = random.uniform(-80, 80, (300, 3)), random.normal(0, 5, 300)
    errors_hz[::15] -= 220
    noise = edges.Estimates(places_mm, errors_hz, np.full(300, 5.0))
    field, is_real = off_resonance._kriged(noise._replace(values=errors_hz + 20 + 0.4 * places_mm[:, 2]))
    grid = Grid((5, 5, 5), (100.0, 100.0, 100.0))
    assert is_real
    assert (field.on(grid) - (20 + 0.4 * grid.axes_mm()[2])).std() < 4
    assert not off_resonance._kriged(noise)[1]


def test_cauchy_regression_ignores_outliers_in_any_unit():
    random = np.random.default_rng(0)
    design = random.normal(size=(200, 2))
    target = design @ [2, -1] + random.normal(0, 0.05, 200) + 50 * (design[:, 0] > 1.5)
    assert abs(np.linalg.lstsq(design, target, rcond=None)[0][0] - 2) > 3
    for unit in (1e-9, 1, 1e9):
        np.testing.assert_allclose(cauchy_regression(unit * design, unit * target), [2, -1], atol=0.05)
