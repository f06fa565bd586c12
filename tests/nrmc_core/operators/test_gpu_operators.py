"""The device route of each operator and solver: on the stand-in, and on a GPU where there is one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gpu_stand_in import gpu, stand_in_gpu
from references import direct_dft, direct_warp, random_complex, random_field, random_trajectory, relative_error

from nrmc_core.backend import to_device
from nrmc_core.operators import Multiply, NonrigidSense, Nufft, Sense, Warp, Wavelet, stack
from nrmc_core.solvers import conjugate_gradient, fista, wavelet_l1

SHAPES = [(8, 12, 16), (7, 9, 11), (1, 14, 9), (5, 1, 12), (3, 10, 1), (13, 20)]
SHAPE = SHAPES[1]


@pytest.fixture(params=["stand-in", "real"])
def any_gpu(request):
    with gpu(request.param):
        yield


@pytest.fixture
def card():
    with stand_in_gpu() as card:
        yield card


def sense(placed, shape, seed=0):
    weights = np.random.default_rng(seed).uniform(0.1, 2, 300)
    return Sense(*map(placed, (random_complex((3, *shape)), random_trajectory(300, len(shape), seed), weights)))


def states(placed, shape, count=3):
    return stack(sense(placed, shape, seed) @ Warp(placed(random_field(shape, seed))) for seed in range(count))


OPERATORS = {
    "nufft": lambda placed, shape: Nufft(shape, placed(random_trajectory(300, len(shape)))),
    "warp": lambda placed, shape: Warp(placed(random_field(shape))),
    "sense": sense,
    "nonrigid sense": lambda placed, shape: NonrigidSense(
        *map(placed, (random_complex((2, *shape)), random_trajectory(300, len(shape)), random_field(shape)))
    ),
    "wavelet": lambda placed, shape: Wavelet(shape),
    "multiply": lambda placed, shape: Multiply(placed(random_complex(shape))),
    "stack": states,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_match_the_cpu_and_have_exact_adjoints(any_gpu, name):
    for shape in SHAPES:
        ours, theirs = OPERATORS[name](to_device, shape), OPERATORS[name](np.asarray, shape)
        x, y = random_complex(shape, 1), random_complex(theirs.output_shape, 2)
        for action, argument in [("forward", x), ("adjoint", y), ("normal", x)]:
            placed = to_device(argument)
            got = getattr(ours, action)(placed).get()
            assert got.dtype == np.complex64
            assert relative_error(got, getattr(theirs, action)(argument)) < 7e-3, (action, shape)
            np.testing.assert_array_equal(placed.get(), argument)
        forward = ours.forward(to_device(x))
        energy = np.linalg.norm(forward.get()) ** 2
        assert np.vdot(x, ours.adjoint(forward).get()) == pytest.approx(energy, rel=1e-4)


@pytest.mark.parametrize("tolerance", [1e-3, 3e-3, 1e-2])
def test_sense_and_warp_match_a_direct_dft_within_their_tolerance(any_gpu, tolerance):
    for shape in SHAPES:
        x, maps = random_complex(shape, 1), random_complex((2, *shape))
        trajectory, field = random_trajectory(300, len(shape)), random_field(shape)
        sampled = Sense(to_device(maps), to_device(trajectory), tolerance=tolerance).forward(to_device(x))
        assert relative_error(sampled.get(), direct_dft(x * maps, trajectory)) < tolerance
        warped = Warp(to_device(field), tolerance).forward(to_device(x))
        assert relative_error(warped.get(), direct_warp(x, field)) < tolerance


def test_solvers_match_the_cpu(any_gpu):
    def solutions(placed):
        model = states(placed, SHAPE)
        data = model.forward(placed(random_complex(SHAPE, 1)))
        return fista(model, data, wavelet_l1(0.02, 2), 4), conjugate_gradient(model.normal, model.adjoint(data), 4)

    for got, expected in zip(solutions(to_device), solutions(np.asarray), strict=True):
        assert relative_error(got.get(), expected) < 5e-3


def test_threads_take_turns_with_a_plan(any_gpu):
    operators, x = [sense(to_device, SHAPE, seed) for seed in range(4)], to_device(random_complex(SHAPE))
    alone = [operator.normal(x).get() for operator in operators]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda operator: operator.normal(x).get(), operators * 5))
    assert relative_error(np.array(together), np.array(alone * 5)) < 1e-4


def test_ten_states_share_one_fft_and_two_plans_which_go_with_them(card):
    model = states(to_device, SHAPE, 10)
    model.normal(to_device(random_complex(SHAPE)))
    assert model.factors[-1] == Warp(to_device(random_field(SHAPE))).factors[-1]
    assert len(card.plans) == 2
    del model
    assert not card.plans


def test_a_plan_that_failed_is_not_used_again(card):
    first, second = (sense(to_device, SHAPE, seed) for seed in range(2))
    x = to_device(random_complex(SHAPE))
    before = first.forward(x).get()
    card.faults["setpts"] = RuntimeError
    with pytest.raises(RuntimeError):
        second.forward(x)
    card.faults.clear()
    np.testing.assert_array_equal(first.forward(x).get(), before)


@pytest.mark.parametrize(
    "crossing",
    [
        lambda host, device: np.asarray(device),
        lambda host, device: np.abs(device),
        lambda host, device: np.stack([device]),
        lambda host, device: host + device,
        lambda host, device: device @ host,
        lambda host, device: host.__setitem__(..., device),
        lambda host, device: device.__setitem__(..., host),
        lambda host, device: Warp(to_device(random_field(host.shape))).forward(host),
    ],
)
def test_the_stand_in_refuses_implicit_transfers_and_mixing(card, crossing):
    host = random_complex((4, 4))
    with pytest.raises(TypeError):
        crossing(host, to_device(host))
