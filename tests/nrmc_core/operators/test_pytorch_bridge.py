"""Gradients for PyTorch, through `sigpy.to_pytorch_function`."""

import re
from pathlib import Path

import numpy as np
import pytest
from references import random_complex, random_field, random_trajectory, relative_error

from nrmc_core.operators import Multiply, Sense, Warp, Wavelet, stack

SHAPE = (7, 9, 11)


def moving_sense(seed=0):
    return Sense(random_complex((3, *SHAPE)), random_trajectory(200, 3, seed)) @ Warp(random_field(SHAPE, seed))


@pytest.fixture(params=["sense @ warp", "stack", "wavelet", "adjoint", "transposed factor"])
def operator(request):
    return {
        "sense @ warp": moving_sense,
        "stack": lambda: stack(map(moving_sense, range(2))),
        "wavelet": lambda: Wavelet(SHAPE),
        "adjoint": lambda: moving_sense().H,
        "transposed factor": lambda: Multiply(random_complex(SHAPE[::-1]).T),
    }[request.param]()


def as_pairs(array):
    return np.stack([array.real, array.imag], axis=-1)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_linop_gives_arrays_that_sigpy_can_hand_to_pytorch(operator, dtype):
    """`sigpy.to_pytorch` views an array as pairs of floats, and the tensor then shares that memory."""
    linop = operator.to_sigpy()
    for theirs, ours in (linop, operator.forward), (linop.H, operator.adjoint):
        given = random_complex(theirs.ishape).astype(dtype)
        result = theirs(given)
        pairs = result.view(result.real.dtype).reshape(*theirs.oshape, 2)
        np.testing.assert_array_equal(pairs, as_pairs(ours(given)))
        assert pairs.flags.c_contiguous
        assert pairs.flags.writeable
        assert not np.shares_memory(result, given)
        assert not np.shares_memory(result, theirs(given))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pytorch_gets_the_values_and_the_gradient(operator, dtype):
    torch = pytest.importorskip("torch")
    import sigpy

    apply = sigpy.to_pytorch_function(operator.to_sigpy(), input_iscomplex=True, output_iscomplex=True).apply
    x, y = random_complex(operator.input_shape, 1), random_complex(operator.output_shape, 2)
    point, data = (torch.from_numpy(as_pairs(each).astype(dtype)) for each in (x, y))
    point.requires_grad_()

    def cost(at):
        return (apply(at) - data).double().square().sum() / 2

    np.testing.assert_array_equal(apply(point).detach().numpy(), as_pairs(operator(x)))
    cost(point).backward()
    assert relative_error(point.grad.numpy(), as_pairs(operator.H(operator(x) - y))) < 1e-5
    # The cost is quadratic, so a central difference is exact for a step of any length.
    step = point.grad / point.grad.std() + torch.from_numpy(as_pairs(random_complex(x.shape, 3)))
    slope = (cost(point + step) - cost(point - step)).item() / 2
    assert slope == pytest.approx((point.grad * step).sum().item(), rel=1e-4)


def test_the_manuals_example_runs():
    pytest.importorskip("torch")
    page, names = (Path(__file__).parents[3] / "docs/api.md").read_text("utf-8"), {}
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)
    assert relative_error(names["x"].grad.numpy(), as_pairs(-names["model"].H(names["data"]))) < 1e-5
