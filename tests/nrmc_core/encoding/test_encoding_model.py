"""The model's derivative against finite differences, whatever wraps or replaces its factors."""

from dataclasses import replace

import numpy as np
import pytest
from references import adjoint_mismatch, direct_dft, random_complex, random_trajectory, relative_error
from scipy import ndimage

from nrmc_core import Correction, Grid, Readouts
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.model import EncodingModel
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.model import MotionModel, gradient_by_modes
from nrmc_core.operators import LinearOperator, Multiply, Warp

GRID, NODES = Grid((9, 11, 13), (45.0, 44.0, 39.0)), Grid((4, 5, 6), (45.0, 44.0, 39.0))
IMAGE = ndimage.gaussian_filter(random_complex(GRID.shape), 1, mode="wrap")
MAPS = ndimage.gaussian_filter(2 + random_complex((2, *GRID.shape), 1), (0, 1, 1, 1))
READOUT_S, SAMPLES = 3e-3, 300
OFFSET_HZ = 100 * np.broadcast_to(np.linspace(-1, 1, GRID.shape[2]), GRID.shape)
STATES = [State(np.array(beats), np.zeros((len(beats), 3))) for beats in ([0, 2], [1])]


class OffResonance(Correction):
    """A sum over time segments, with factors on both sides of SENSE."""

    def wrap(self, sense, samples):
        knots_s = np.linspace(0, READOUT_S, 9)
        first, *others = (
            Multiply(np.interp(samples.readouts.sample_times_s, knots_s, hat), sense.output_shape)
            @ sense
            @ Multiply(np.exp(-2j * np.pi * OFFSET_HZ * knot_s))
            for knot_s, hat in zip(knots_s, np.eye(len(knots_s)), strict=True)
        )
        return sum(others, first)


class OneFactorWarp(LinearOperator):
    def __init__(self, field, tolerance):
        warp = Warp(field, tolerance)
        self.input_shape = self.output_shape = warp.input_shape
        self._forward, self._adjoint = warp.forward, warp.adjoint

    _forward = _adjoint = None


def readouts(seed):
    trajectory = (random_trajectory(SAMPLES, 3, seed) / GRID.voxel_mm).astype(np.float32)
    times_s = np.linspace(0, READOUT_S, SAMPLES, dtype=np.float32)
    return Readouts(random_complex((2, SAMPLES), seed), trajectory, np.array([SAMPLES]), times_s)


def problem_with(**changes):
    weights = np.linspace(0.5, 2, SAMPLES, dtype=np.float32)
    data = ImagingData(GRID, {beat: readouts(beat) for beat in range(3)}, dict.fromkeys(range(3), weights))
    return Problem(data, EncodingModel(GRID, MAPS, 3e-4, **changes))


def misfit(problem, image, deformations):
    """By the forward operator alone."""
    states = [replace(state, deformation=each) for state, each in zip(STATES, deformations, strict=True)]
    operator, data = problem.stacked(states)
    return np.sum(abs((operator.forward(image) - data).astype(complex)) ** 2) / 2


def gradient_of(problem, deformations):
    return problem.model.gradient(IMAGE, zip(map(problem.equation, STATES), deformations, strict=True))


def central_difference(function, step):
    return (function(step) - function(-step)) / (2 * step)


MODELS = {"plain": {}, "corrected": {"corrections": [OffResonance()]}, "another warp": {"warp": OneFactorWarp}}


@pytest.mark.parametrize("changes", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("with_gain", [True, False])
def test_the_derivative_matches_finite_differences(changes, with_gain):
    problem, random = problem_with(**changes), np.random.default_rng(0)
    motions = (
        random.normal(size=(2, 4, *NODES.shape)).astype(np.float32)
        * np.float32([2, 2, 2, 0.1 * with_gain])[:, None, None, None]
    )
    gradient = gradient_of(problem, [Deformation(each[:3], each[3] if with_gain else None) for each in motions])

    def at(image, motions):
        return misfit(problem, image, [Deformation(each[:3], each[3]) for each in motions])

    assert gradient.misfit == pytest.approx(at(IMAGE, motions), rel=1e-4)
    # Half of each direction is the gradient's own, so that the expected slope is far from zero.
    towards = gradient.image / np.linalg.norm(gradient.image) + random_complex(GRID.shape, 5) / IMAGE.size**0.5
    found = central_difference(lambda step: at(IMAGE + step * towards, motions), 0.1)
    assert np.vdot(towards, gradient.image).real == pytest.approx(found, rel=1e-3)
    for state, component in np.ndindex(2, 4):
        part, towards = gradient.deformations[state][component], np.zeros_like(motions)
        towards[state, component] = part / part.std() + random.normal(size=part.shape)
        found = central_difference(
            lambda step, towards=towards: at(IMAGE, motions + step * towards), 0.01 if component == 3 else 0.1
        )
        assert np.vdot(towards[state, component], part) == pytest.approx(found, rel=0.02)


def test_the_derivative_by_the_modes_matches_finite_differences():
    problem, random = problem_with(), np.random.default_rng(1)
    motion = MotionModel(
        random.normal(size=(3, 2)).astype("f4"), NODES, random.normal(size=(2, 4, *NODES.shape)).astype("f4")
    )

    def deformations(modes):
        return [replace(motion, modes=modes).deformation(state.beats) for state in STATES]

    amplitudes = np.array([motion.mean_amplitudes(state.beats) for state in STATES])
    gradient = gradient_by_modes(amplitudes, gradient_of(problem, deformations(motion.modes)).deformations)
    for mode, component in np.ndindex(2, 4):
        towards = np.zeros_like(gradient)
        towards[mode, component] = gradient[mode, component] / gradient[mode, component].std()
        found = central_difference(
            lambda step, towards=towards: misfit(problem, IMAGE, deformations(motion.modes + step * towards)), 0.1
        )
        assert np.vdot(towards, gradient) == pytest.approx(found, rel=0.02)


def test_a_correction_can_model_off_resonance_from_the_times_of_the_samples():
    problem, given = problem_with(corrections=[OffResonance()]), readouts(1)
    operator, _ = problem.equation(STATES[1])
    exact = [
        direct_dft(MAPS * IMAGE * np.exp(-2j * np.pi * OFFSET_HZ * time_s), cycles[None])[:, 0]
        for time_s, cycles in zip(given.sample_times_s, given.cycles_per_voxel(GRID), strict=True)
    ]
    assert relative_error(operator.forward(IMAGE), np.transpose(exact) * np.sqrt(problem.data.weights[1])) < 0.01
    assert adjoint_mismatch(operator) < 1e-4


def test_samples_keep_their_beats_and_times_on_a_coarser_grid_and_in_a_split():
    problem = problem_with()
    for part in (problem.coarsened(6), problem.split(2)[1]):
        samples = part.data.samples(STATES[0])
        assert samples.grid == part.grid
        assert 0 < len(samples.beats) == len(samples.weights) == samples.readouts.data.shape[1] <= 2 * SAMPLES
        for beat, time_s, point in zip(
            samples.beats, samples.readouts.sample_times_s, samples.readouts.trajectory_per_mm, strict=True
        ):
            np.testing.assert_array_equal(
                readouts(beat).trajectory_per_mm[round(time_s / READOUT_S * (SAMPLES - 1))], point
            )


def test_a_coarse_image_is_predicted_on_a_coarse_grid_as_on_the_full_one():
    grid, field = Grid((24, 30, 36), GRID.fov_mm), np.ones((3, *NODES.shape), np.float32).cumsum(axis=2) / 4
    parts = {beat: replace(part := readouts(beat), trajectory_per_mm=2 * part.trajectory_per_mm) for beat in range(3)}
    problem = Problem(ImagingData.density_weighted(grid, parts), EncodingModel(grid, MAPS, 1e-3))
    states = [replace(state, deformation=Deformation(index * field)) for index, state in enumerate(STATES)]
    image = IMAGE * np.einsum("i,j,k->ijk", *map(np.hanning, IMAGE.shape))
    assert problem.is_much_finer_than(image)
    assert not problem_with().is_much_finer_than(image)
    for (operator, _), found in zip(problem.equations(states), problem.predictions(image, states), strict=True):
        assert relative_error(found, operator.forward(problem.model.upsample(image))) < 0.03


def test_a_factor_may_be_a_number_but_must_fit():
    assert Multiply(np.exp(0.5j * np.pi), (2,)).forward(np.ones(2)) == pytest.approx([1j, 1j])
    with pytest.raises(ValueError, match="broadcast"):
        Multiply(np.ones((2, 5)), (5,))
    with pytest.raises(ValueError, match="can be added"):
        Multiply(np.ones(3)) + Multiply(np.ones(4))
