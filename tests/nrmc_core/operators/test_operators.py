import os
import subprocess
import sys

import numpy as np
import pytest
from references import (
    adjoint_mismatch,
    direct_dft,
    direct_warp,
    random_complex,
    random_field,
    random_trajectory,
    relative_error,
)

from nrmc_core.operators import Multiply, NonrigidSense, Nufft, Sense, Warp, Wavelet, stack
from nrmc_core.operators.resample import resample, resample_smooth
from nrmc_core.operators.separable import apply_along_axes, apply_along_axis

SHAPES = [(8, 12, 16), (7, 9, 11), (1, 14, 9), (5, 1, 12), (3, 10, 1), (18, 24), (13, 21)]


def sense(shape, coils=3, seed=0):
    weights = np.random.default_rng(seed).uniform(0.1, 2, 300)
    return Sense(random_complex((coils, *shape)), random_trajectory(300, len(shape), seed), weights)


OPERATORS = {
    "nufft": lambda shape: Nufft(shape, random_trajectory(300, len(shape))),
    "warp": lambda shape: Warp(random_field(shape)),
    "sense": sense,
    "sense of 11 coils": lambda shape: sense(shape, 11),
    "nonrigid sense": lambda shape: NonrigidSense(
        random_complex((8, *shape)), random_trajectory(300, len(shape)), random_field(shape)
    ),
    "wavelet": Wavelet,
    "multiply": lambda shape: Multiply(random_complex(shape)),
    "stack": lambda shape: stack(sense(shape, seed=seed) @ Warp(random_field(shape, seed)) for seed in range(3)),
    "adjoint": lambda shape: Warp(random_field(shape)).H,
    "adjoint in a product": lambda shape: sense(shape).H @ sense(shape, seed=1) + Wavelet(shape).H,
    "mixed stack": lambda shape: stack([sense(shape), sense(shape) @ Warp(random_field(shape))]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint_and_normal(name, shape):
    operator, x = OPERATORS[name](shape), random_complex(shape)
    assert adjoint_mismatch(operator) < 1e-5
    assert relative_error(operator.normal(x), operator.adjoint(operator.forward(x))) < 1e-5
    assert operator.forward(x).dtype == np.complex64
    np.testing.assert_array_equal(x, random_complex(shape))


@pytest.mark.parametrize("shape", SHAPES)
def test_nufft_matches_a_direct_dft_at_tolerance_3e_4(shape):
    x, trajectory = random_complex(shape), random_trajectory(300, len(shape))
    assert relative_error(Nufft(shape, trajectory, 3e-4).forward(x), direct_dft(x, trajectory)) < 1e-3


@pytest.mark.parametrize("tolerance", [1e-3, 1e-2])
@pytest.mark.parametrize("shape", SHAPES)
def test_sense_and_warp_match_a_direct_dft_within_their_tolerance(shape, tolerance):
    x, maps = random_complex(shape, 1), random_complex((9, *shape))
    trajectory, field = random_trajectory(300, len(shape)), random_field(shape)
    exact = direct_dft(x * maps, trajectory)
    assert relative_error(Sense(maps, trajectory, tolerance=tolerance).forward(x), exact) < tolerance
    assert relative_error(Warp(field, tolerance).forward(x), direct_warp(x, field)) < tolerance


def test_an_operator_is_callable_and_its_adjoint_is_an_operator():
    operator, x, y = sense((7, 9, 11)), random_complex((7, 9, 11)), random_complex((3, 300))
    np.testing.assert_array_equal(operator(x), operator.forward(x))
    np.testing.assert_array_equal(operator.H(y), operator.adjoint(y))
    np.testing.assert_array_equal((operator.H @ operator)(x), operator.normal(x))
    assert operator.H.H is operator
    with pytest.raises(ValueError, match=r"shape \(3, 300\), not"):
        operator.H(x)
    with pytest.raises(TypeError, match="call it"):
        operator @ x


def test_a_field_pulls():
    x, field = random_complex((6, 8, 10)), np.zeros((3, 6, 8, 10))
    field[1] = 2
    assert relative_error(Warp(field).forward(x), np.roll(x, -2, axis=1)) < 2e-3


def test_stacked_warps_oversample_once_and_keep_their_order():
    shape = (7, 9, 11)
    parts = [sense(shape, seed=seed) @ Warp(random_field(shape, seed)) for seed in range(3)]
    stacked, x = stack(parts), random_complex(shape)
    assert stacked.factors[-1] == parts[1].factors[-1]
    assert relative_error(stacked.forward(x), np.concatenate([part.forward(x) for part in parts], axis=1)) < 1e-6


@pytest.mark.parametrize("shape", [*SHAPES, (37, 40, 35)])
def test_wavelet_is_orthogonal_and_compacts_a_constant(shape):
    wavelet, x = Wavelet(shape), random_complex(shape)
    assert relative_error(wavelet.adjoint(wavelet.forward(x)), x) < 1e-5
    assert relative_error(wavelet.forward(wavelet.adjoint(x)), x) < 1e-5
    flat = wavelet.forward(np.ones(shape))
    assert np.linalg.norm(flat[wavelet.approximation]) > 0.98 * np.linalg.norm(flat)


@pytest.mark.parametrize("method", [resample, resample_smooth])
@pytest.mark.parametrize("new", [(1, 21, 40), (1, 16, 17)])
def test_resampling_keeps_the_origin_and_the_values(method, new):
    def blob(shape):
        y, x = ((np.arange(n) - n // 2) / n for n in shape[1:])
        return np.exp(-((y[:, None] - 0.05) ** 2 + x**2) / 0.02)[None] * (1 + 2j)

    assert relative_error(method(blob((1, 30, 25)), new), blob(new)) < 2e-3


def test_wrong_shapes_and_nan_are_refused():
    with pytest.raises(ValueError, match=r"shape \(4, 6\), not \(6, 4\)"):
        sense((4, 6)).forward(np.ones((6, 4)))
    with pytest.raises(ValueError, match="Cannot feed"):
        sense((4, 6)) @ Wavelet((6, 4))
    with pytest.raises(ValueError, match="NaN"):
        Warp(np.full((2, 4, 4), np.nan))
    with pytest.raises(ValueError, match=r"\[sample, 3\]"):
        Nufft((4, 4, 4), random_trajectory(5, 2))


def test_a_wavelet_whose_adjoint_would_not_undo_it_is_refused():
    with pytest.raises(ValueError, match="not orthogonal"):
        Wavelet((16, 16), name="bior2.2")


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_matrices_act_along_each_axis_at_any_precision(dtype):
    array, left, right = random_complex((5, 6)), random_complex((3, 5), 1).real, random_complex((4, 6), 2).real
    array = (array if np.dtype(dtype).kind == "c" else array.real).astype(dtype)
    assert relative_error(apply_along_axes([left, right], array), left @ array @ right.T) < 1e-6


def test_sigpy_takes_our_operators_and_agrees_with_them():
    import sigpy

    shape, trajectory = (12, 16), random_trajectory(400, 2)
    maps, x = random_complex((2, *shape)), random_complex(shape, 1)
    linop = Sense(maps, trajectory).to_sigpy()
    theirs = sigpy.nufft(maps * x, trajectory * shape, oversamp=2, width=6) * np.sqrt(x.size)
    assert relative_error(linop * x, theirs) < 2e-3
    assert relative_error(linop.N * x, (linop.H * linop) * x) < 1e-6
    solved = sigpy.app.LinearLeastSquares(linop, linop * x, max_iter=40, show_pbar=False).run()
    assert relative_error(solved, x) < 1e-2


def test_the_kernels_give_the_same_at_the_narrowest_vector_width(tmp_path):
    """In a process that is told to compile for a processor without AVX."""
    program = (
        "import sys, numpy as np\n"
        "from nrmc_core.operators.cpu.lane_fft import line_plans, transform_line\n"
        "from nrmc_core.operators.cpu.simd import REGISTER\n"
        "line, plan = np.load(sys.argv[1]), line_plans(720, 720)[0]\n"
        "transform_line(line.ravel().view('f4'), 0, plan)\n"
        "np.save(sys.argv[1], line[plan.outputs // 16])\n"
        "print(REGISTER)"
    )
    line, path = random_complex((720, 8)), tmp_path / "line.npy"
    np.save(path, line)
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", program, path], env=generic).split() == [b"4"]
    assert relative_error(np.load(path), np.fft.fft(line, axis=0)) < 1e-5


@pytest.mark.parametrize("axis", range(3))
def test_a_banded_matrix_gives_what_blas_gives(axis):
    array = random_complex((61, 63, 65))
    matrix = np.triu(np.tril(np.random.default_rng(0).normal(size=(50, array.shape[axis])), 3)).astype(np.float32)
    expected = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    assert relative_error(apply_along_axis(matrix, array, axis), expected) < 1e-6
