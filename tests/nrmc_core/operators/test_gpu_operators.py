"""The device route of each operator and solver: on the stand-in, and on a GPU where there is one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gpu_stand_in import gpu, stand_in_gpu
from references import random_complex, random_field, random_trajectory, relative_error

from nrmc_core.calibration.density import density_weights
from nrmc_core.operators import Multiply, NonrigidSense, Nufft, Sense, Warp, Wavelet, stack
from nrmc_core.operators.gpu.sense import coil_groups
from nrmc_core.operators.taps import PHASES
from nrmc_core.runtime.backend import release_device_memory, to_device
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
def test_operators_match_the_cpu_to_rounding_and_have_exact_adjoints(any_gpu, name):
    limit = 2e-3 if name == "nufft" else 1e-5  # On the CPU that one is FINUFFT, and each errs by up to 1e-3.
    for shape in SHAPES:
        ours, theirs = OPERATORS[name](to_device, shape), OPERATORS[name](np.asarray, shape)
        x, y = random_complex(shape, 1), random_complex(theirs.output_shape, 2)
        for action, argument in [("forward", x), ("adjoint", y), ("normal", x)]:
            placed = to_device(argument)
            got = getattr(ours, action)(placed).get()
            assert got.dtype == np.complex64
            assert relative_error(got, getattr(theirs, action)(argument)) < limit, (action, shape)
            np.testing.assert_array_equal(placed.get(), argument)
        forward = ours.forward(to_device(x))
        energy = np.linalg.norm(forward.get()) ** 2
        assert np.vdot(x, ours.adjoint(forward).get()) == pytest.approx(energy, rel=1e-4)


@pytest.mark.parametrize("shape", [(12, 20, 17), (1, 24, 19)])
@pytest.mark.parametrize("samples", [0, 1, 5000])
def test_density_weights_match_the_cpu_to_rounding(any_gpu, shape, samples):
    trajectory = random_trajectory(samples, 3) ** 3 * 4
    for merits in None, np.random.default_rng(0).uniform(0.1, 1, samples).astype(np.float32):
        expected = density_weights(shape, trajectory, merits)
        got = density_weights(shape, to_device(trajectory), merits if merits is None else to_device(merits))
        np.testing.assert_allclose(got.get(), expected, rtol=1e-4, strict=True)


@pytest.mark.parametrize(
    "host", [np.arange(6, dtype=">f4").reshape(2, 3).T, np.arange(9)[::2], np.array(2j), np.ones(0)]
)
def test_an_array_keeps_its_values_on_the_gpu_whatever_its_layout_and_byte_order(any_gpu, host):
    found = (2 * to_device(host)).get()
    assert found.shape == host.shape and (found == 2 * host).all()


def test_the_larger_the_grid_the_fewer_coils_share_it(card):
    def sizes(total_gb, coils, *cells):
        card.total_bytes = int(total_gb * 1e9)
        return [len(group) for group in coil_groups(coils, cells)]

    assert sizes(8, 19, 150, 300, 300) == [8, 8, 3]
    assert (sizes(8, 5, 400, 400, 400), sizes(12, 5, 400, 400, 400)) == ([1] * 5, [2, 2, 1])
    assert sizes(8, 2, 640, 640, 640) == [1, 1]
    assert (sizes(190, 8, 640, 640, 640), sizes(190, 8, 675, 675, 675)) == ([8], [6, 2])


def test_more_coils_need_no_more_memory_than_their_maps_and_samples(card):
    def needed_bytes(coils):
        operator = Sense(to_device(random_complex((coils, 20, 24, 28))), to_device(random_trajectory(10, 3)))
        x, card.peak_bytes = to_device(random_complex((20, 24, 28))), 0
        before = card.used_bytes
        operator.normal(x)
        needed = card.peak_bytes - before
        release_device_memory()
        return needed

    assert needed_bytes(64) < 1.01 * needed_bytes(8)


def test_conjugate_gradients_stand_still_once_they_have_converged(any_gpu):
    for right_side in random_complex(SHAPE), np.zeros(SHAPE, np.complex64):
        found = conjugate_gradient(lambda x: 4 * x, to_device(right_side), 6).get()
        np.testing.assert_allclose(found, right_side / 4, rtol=1e-6, strict=True)


def test_solvers_match_the_cpu(any_gpu):
    def solutions(placed):
        model = states(placed, SHAPE)
        data = model.forward(placed(random_complex(SHAPE, 1)))
        return fista(model, data, wavelet_l1(0.02, 2), 4), conjugate_gradient(model.normal, model.adjoint(data), 4)

    for got, expected in zip(solutions(to_device), solutions(np.asarray), strict=True):
        assert relative_error(got.get(), expected) < 1e-4


def test_threads_can_share_the_gpu(any_gpu):
    operators, x = [sense(to_device, SHAPE, seed) for seed in range(4)], to_device(random_complex(SHAPE))
    alone = [operator.normal(x).get() for operator in operators]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda operator: operator.normal(x).get(), operators * 5))
    assert relative_error(np.array(together), np.array(alone * 5)) < 1e-4


def test_ten_states_share_their_oversampling_their_plans_and_their_tables(card):
    model = states(to_device, SHAPE, 10)
    model.normal(to_device(random_complex(SHAPE)))
    # Each way, the warps' two transforms, and then one for the coils of each state.
    assert (card.counts["plan"], card.counts["fft"]) == (3, 2 * (2 + 10))
    assert sum(shape[0] == PHASES for shape in card.uploads) == 2
    del model
    release_device_memory()
    assert card.used_bytes == 0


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
