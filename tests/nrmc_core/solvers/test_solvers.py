import numpy as np
import pytest
from references import random_complex, relative_error

from nrmc_core.operators import Multiply, Wavelet
from nrmc_core.solvers import conjugate_gradient, fista, wavelet_l1
from nrmc_core.solvers.fista import Fista
from nrmc_core.solvers.lbfgs import lbfgs
from nrmc_core.solvers.least_squares import LeastSquares
from nrmc_core.solvers.regularisers import typical_peak

SHAPE = (17, 20)
GAINS = np.random.default_rng(0).uniform(1, 3, SHAPE).astype(np.float32)


def test_cg_solves_and_stops_at_the_solution():
    x = random_complex(SHAPE)
    assert relative_error(conjugate_gradient(lambda v: GAINS * v, GAINS * x, 200), x) < 1e-5
    assert not conjugate_gradient(lambda v: v, 0 * x, 3).any()


@pytest.mark.parametrize("lipschitz", [None, 1e-3, 9.0])
def test_fista_converges_whatever_the_first_guess_at_the_step(lipschitz):
    x, residuals = random_complex(SHAPE), []
    solved = fista(Multiply(GAINS), GAINS * x, wavelet_l1(0), 150, lipschitz=lipschitz, on_step=residuals.append)
    assert relative_error(solved, x) < 1e-3
    assert len(residuals) == 150
    assert residuals[-1] < 1e-2 < residuals[0] < 1


def test_fista_meets_the_optimality_conditions_of_the_l1_problem():
    model, data, wavelet = Multiply(GAINS), random_complex(SHAPE), Wavelet(SHAPE)
    x = fista(model, data, wavelet_l1(0.3), 300)
    penalty = 0.3 * typical_peak(model.adjoint(data))
    pull, coefficients = wavelet.forward(model.adjoint(data - model.forward(x))), wavelet.forward(x)
    active = abs(coefficients) > 1e-3
    active[wavelet.approximation] = False
    assert 0 < active.mean() < 0.9
    assert abs(pull).max() < 1.01 * penalty
    assert relative_error(pull[active], penalty * np.exp(1j * np.angle(coefficients[active]))) < 1e-2


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_weight_does_not_depend_on_the_scale_of_the_data(scale):
    def solve(factor):
        return fista(Multiply(GAINS), random_complex(SHAPE) * factor, wavelet_l1(0.1, shifts=3), 20) / factor

    assert relative_error(solve(scale), solve(1)) < 1e-4


def test_fista_refuses_nan():
    with pytest.raises(ValueError, match="NaN"):
        fista(Multiply(GAINS), np.full(SHAPE, np.nan, np.complex64), wavelet_l1(0), 1)


def test_lbfgs_finds_the_floor_of_rosenbrocks_valley():
    def evaluate(point):
        x, y = point
        return float(((1 - x) ** 2 + 100 * (y - x**2) ** 2).sum()), [
            2 * (x - 1) - 400 * x * (y - x**2),
            200 * (y - x**2),
        ]

    *_, found = lbfgs(evaluate, [np.array([-1.2]), np.array([1.0])], lambda gradient: gradient, 200)
    np.testing.assert_allclose(found, 1, atol=1e-3)


def test_fista_resumes_as_if_it_had_not_paused():
    problem, prox = LeastSquares([(Multiply(GAINS), random_complex(SHAPE))]), wavelet_l1(0.5)
    paused = Fista(problem, prox, lipschitz=1.0)
    early = paused.run(3).copy()
    paused.propose()
    paused.check()
    np.testing.assert_array_equal(paused.run(4), Fista(problem, prox, lipschitz=1.0).run(8))
    assert relative_error(early, paused.x) > 0.01


def test_fista_goes_on_from_another_solvers_state_when_the_data_change():
    x, model = random_complex(SHAPE), Multiply(GAINS)
    earlier = Fista(LeastSquares([(model, GAINS * (x + 0.02 * random_complex(SHAPE, 1)))]), wavelet_l1(0))
    earlier.run(40)
    later = LeastSquares([(model, GAINS * x)])
    warm, cold = Fista(later, wavelet_l1(0), earlier.x, earlier.lipschitz), Fista(later, wavelet_l1(0))
    assert relative_error(warm.run(2), x) < 0.1 * relative_error(cold.run(2), x)


def test_equations_that_are_not_held_are_set_up_once_for_each_pass():
    x, shared, passes = random_complex(SHAPE), Wavelet(SHAPE), []
    models = [Multiply(GAINS) @ shared, Multiply(1 / GAINS) @ shared, Multiply(GAINS)]

    def equations():
        passes.append(None)
        return ((model, model.forward(x)) for model in models)

    problem = LeastSquares(equations)
    direction, misfit = problem.descent(x / 2)
    assert len(passes) == 1
    assert relative_error(direction, sum(model.normal(x / 2) for model in models)) < 1e-5
    assert problem.data_energy == pytest.approx(4 * misfit)


def test_fista_gives_zero_for_no_signal():
    assert not fista(
        Multiply(GAINS), np.zeros(SHAPE, np.complex64), wavelet_l1(0.1), 3, initial=random_complex(SHAPE)
    ).any()
