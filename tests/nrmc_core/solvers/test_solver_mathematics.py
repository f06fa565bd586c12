"""The solvers and the penalties, against textbook recursions, closed forms and finite differences."""

import numpy as np
import pytest
import pywt
from references import centred_indices, random_complex, relative_error

from nrmc_core.operators import Multiply, Wavelet
from nrmc_core.solvers import wavelet_l1
from nrmc_core.solvers.fista import STEP_MARGIN, Fista
from nrmc_core.solvers.lbfgs import lbfgs
from nrmc_core.solvers.least_squares import LeastSquares
from nrmc_core.solvers.regularisers import lattice_offsets, total_variation
from nrmc_core.solvers.shrinkage import THRESHOLD, WAVELET, Noise, NoiseShrinkage, _relative_variances

SHAPE = (16, 20)


def test_fista_takes_the_steps_of_the_textbook_recursion():
    gains, data, prox = random_complex(SHAPE, 1), random_complex(SHAPE), wavelet_l1(0.5)
    lipschitz = float(abs(gains).max() ** 2)
    x, ahead, t = 0 * data, 0 * data, 1
    for _ in range(12):
        last, x = x, prox(ahead - gains.conj() * (gains * ahead - data) / lipschitz, 1 / lipschitz)
        last_t, t = t, (1 + (1 + 4 * t**2) ** 0.5) / 2
        ahead = x + (last_t - 1) / t * (x - last)
    solver = Fista(LeastSquares([(Multiply(gains), data)]), prox, lipschitz=lipschitz)
    assert relative_error(solver.run(12), x) < 1e-5
    assert solver.residual == pytest.approx(relative_error(gains * x, data), rel=1e-5)


@pytest.mark.parametrize(
    ("guess", "strict", "is_raised", "is_repeated"),
    [(5, True, False, False), (3, True, True, True), (3, False, True, False), (2, False, True, True)],
)
def test_fista_checks_its_step_against_the_curvature(guess, strict, is_raised, is_repeated):
    """The model doubles its input, so the curvature is 4 in every direction."""
    data = random_complex(SHAPE)
    solver = Fista(LeastSquares([(Multiply(2, SHAPE), data)]), wavelet_l1(0), lipschitz=guess, strict=strict)
    x = solver.run(1)
    assert solver.lipschitz == pytest.approx(STEP_MARGIN * 4 if is_raised else guess)
    assert relative_error(x, 2 * data / (STEP_MARGIN * 4 if is_repeated else guess)) < 1e-5


def test_lbfgs_takes_the_steps_of_the_dense_bfgs_update():
    """L-BFGS sees complex unknowns in two arrays, and the dense update their real and imaginary parts."""
    random, identity = np.random.default_rng(0), np.eye(12)
    root = identity + 0.1 * random.normal(size=(12, 12))
    hessian, guess = root.T @ root, np.diag(random.uniform(0.5, 1.5, 12))

    def split(vector):
        return np.split(vector.view(complex), [2])

    def joined(point):
        return np.concatenate(point).view(float)

    def evaluate(point):
        return joined(point) @ hessian @ joined(point) / 2, split(hessian @ joined(point))

    points = [joined(each) for each in lbfgs(evaluate, split(np.ones(12)), lambda g: split(guess @ joined(g)), 8)]
    moves = np.diff(points, axis=0)
    for count in range(1, len(moves)):
        move, change = moves[count - 1], hessian @ moves[count - 1]
        inverse = guess * (move @ change) / (change @ guess @ change)
        for move, change in zip(moves[:count], moves[:count] @ hessian, strict=True):
            projection = identity - np.outer(move, change) / (move @ change)
            inverse = projection @ inverse @ projection.T + np.outer(move, move) / (move @ change)
        assert relative_error(moves[count], -inverse @ hessian @ points[count]) < 1e-9


def test_lbfgs_shortens_a_step_that_overflows_or_raises_the_cost():
    def evaluate(point):
        return float(np.cosh(point[0]).sum()), [np.sinh(point[0])]

    costs = [evaluate(point)[0] for point in lbfgs(evaluate, [np.array([9.0])], lambda gradient: gradient, 40)]
    assert costs[1] == costs[0]
    assert costs == sorted(costs, reverse=True)
    assert costs[-1] == pytest.approx(1)


@pytest.mark.parametrize("shape", [(6, 7), (4, 5, 6)])
def test_the_gradient_of_total_variation_matches_finite_differences(shape):
    image, step = (random_complex(shape, seed).astype(complex) for seed in range(2))
    above, below = (total_variation(image + length * step, 0.3)[0] for length in (1e-5, -1e-5))
    assert np.vdot(total_variation(image, 0.3)[1], step).real == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_the_total_variation_of_a_stripe_is_its_two_edges():
    image = np.zeros((6, 7), np.complex64)
    image[2:4] = 3 + 4j
    assert total_variation(image, 0.1)[0] == pytest.approx(14 * np.hypot(5, 0.1) + 28 * 0.1)


def test_the_first_eight_shifts_of_the_wavelet_hold_every_parity():
    assert len({tuple(np.mod(lattice_offsets(placement, 3), 2)) for placement in range(8)}) == 8


def white(shape, variance):
    return Noise(centred_indices(shape).T / shape, np.full(np.prod(shape), 1 / np.prod(shape)), variance)


@pytest.mark.parametrize("shape", [(32, 32), (4, 32, 16)])
def test_the_noise_in_each_band_is_that_of_its_transformed_waves(shape):
    random, wavelet = np.random.default_rng(0), Wavelet(shape, name=WAVELET)
    frequencies = random.integers(-8, 8, (12, len(shape))) / shape
    shares = random.dirichlet(np.ones(12))
    waves = np.exp(2j * np.pi * frequencies @ centred_indices(shape)).reshape(12, *shape)
    variances = np.tensordot(shares, [abs(wavelet(wave)) ** 2 for wave in waves], 1)
    found = _relative_variances(wavelet.levels, Noise(frequencies, shares, None))
    for level, each in zip(wavelet.levels, found, strict=True):
        expected = [variances[level.block][band].mean() for band in level.bands[1:]]
        np.testing.assert_allclose(each, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(("stated", "believed"), [(None, 2), (3, 3), (20, 2)])
@pytest.mark.parametrize("rows", [128, 64])
def test_shrinkage_measures_the_noise_beside_real_signal_and_masked_voxels(stated, believed, rows):
    shape = (128, 128)
    descent = random_complex(shape) + 10 * random_complex(shape, 1).real
    descent[rows:] = 0
    shrinkage = NoiseShrinkage(np.ones(shape, np.complex64), white(shape, stated), 1)
    shrinkage.observe(descent)
    assert shrinkage.noise_energy == pytest.approx(believed * rows * 128, rel=0.15)


@pytest.mark.parametrize("step", [1, 0.4])
def test_a_detail_keeps_the_share_of_its_neighbourhood_that_is_not_noise(step):
    shape, variance = (32, 32), 3
    phase = np.exp(1j * np.angle(random_complex(shape, 1)))
    shrinkage = NoiseShrinkage(phase, white(shape, variance), 1)
    # The observed variance of 2 is below the stated one in each of the finest bands, so that one sets their threshold.
    shrinkage.observe(random_complex(shape))

    def finest(image):
        return np.array(pywt.dwt2(image / phase, WAVELET, mode="periodization")[1])

    def shrunk(part):
        local = np.mean([np.roll(part**2, (y, x), (1, 2)) for y in (-1, 0, 1) for x in (-1, 0, 1)], axis=0)
        return part * np.maximum(1 - THRESHOLD * step * variance / 2 / local, 0)

    noisy = random_complex(shape, 2)
    x = (noisy + 2 * noisy.real) * phase
    expected = shrunk(finest(x).real) + 1j * shrunk(finest(x).imag)
    assert relative_error(finest(shrinkage(x, step)), expected) < 1e-5
