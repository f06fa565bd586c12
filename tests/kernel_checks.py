"""The GPU's operators against direct sums, at the sizes where a kernel would go wrong.

As a program, `kernel_checks CHECK... [--plant OLD NEW]` runs these on the stand-in, if asked with a fault in the CUDA
source. The tests start it so under the sanitizers, which must be loaded before Python is.
"""

import argparse
import tempfile
from functools import partial
from itertools import product
from unittest import mock

import cuda_on_cpu
import numpy as np
from gpu_stand_in import DeviceArray, planted, stand_in_gpu
from references import (
    adjoint_mismatch,
    centred_indices,
    direct_dft,
    direct_warp,
    random_complex,
    random_field,
    random_trajectory,
    relative_error,
)

from nrmc_core.operators import LinearOperator, Nufft, Sense, Warp
from nrmc_core.operators.gpu.gridding import DeviceCrowding, Gridding
from nrmc_core.operators.gpu.padding import Padding
from nrmc_core.operators.taps import PHASES, gridding_kernel
from nrmc_core.runtime.backend import to_device

SHAPES = [(8, 12, 16), (7, 9, 11), (1, 14, 9), (5, 1, 12), (3, 10, 1), (13, 20), (6, 131)]
"""The last has rows that are longer than a block."""


class FromHost(LinearOperator):
    """A GPU's operator for the host's arrays."""

    def __init__(self, operator):
        self._operator, self.input_shape, self.output_shape = operator, operator.input_shape, operator.output_shape

    def _forward(self, x):
        return self._operator.forward(to_device(x)).get()

    def _adjoint(self, y):
        return self._operator.adjoint(to_device(y)).get()


def awkward_trajectory(axes, inside=200):
    """Random samples, then each mix of k-space's edges and centre, then some that wrap round once or twice."""
    edges = list(product([-0.5, -1e-7, 0, 0.5], repeat=axes))
    return np.vstack([random_trajectory(inside, axes), edges, 5 * random_trajectory(9, axes, 1)]).astype(np.float32)


def assert_sense_is_the_direct_sum(shape, coils, tolerance=1e-3):
    x, maps, trajectory = random_complex(shape, 1), random_complex((coils, *shape)), awkward_trajectory(len(shape))
    weights = np.random.default_rng(0).uniform(0.1, 2, len(trajectory))
    sense = FromHost(Sense(*map(to_device, (maps, trajectory, weights)), tolerance))
    assert relative_error(sense.forward(x), direct_dft(x * maps, trajectory) * weights**0.5) < 1.2 * tolerance
    y, waves = random_complex(sense.output_shape, 2), np.exp(2j * np.pi * trajectory @ centred_indices(shape))
    exact = (maps.conj() * ((y * weights**0.5) @ waves).reshape(maps.shape)).sum(axis=0)
    assert relative_error(sense.adjoint(y), exact) < 1.2 * tolerance
    assert adjoint_mismatch(sense) < 1e-5


def sense_of_any_shape():
    for shape, tolerance in product(SHAPES, (1e-2, 1e-3)):
        assert_sense_is_the_direct_sum(shape, 3, tolerance)


def sense_of_any_number_of_coils():
    for shape, coils in product([(5, 6, 7), (9, 10)], range(1, 34)):
        assert_sense_is_the_direct_sum(shape, coils)


def nufft():
    for shape in SHAPES:
        x, trajectory = random_complex(shape, 1), awkward_trajectory(len(shape))
        operator = FromHost(Nufft(shape, to_device(trajectory), 3e-4))
        assert relative_error(operator.forward(x), direct_dft(x, trajectory)) < 4e-4
        assert adjoint_mismatch(operator) < 1e-5


def no_samples():
    for shape in (7, 9, 11), (13, 20):
        none = to_device(np.zeros((0, len(shape)), np.float32))
        for operator in map(FromHost, [Sense(to_device(random_complex((9, *shape))), none), Nufft(shape, none)]):
            samples = operator.forward(random_complex(shape))
            assert samples.shape == operator.output_shape and not samples.size
            np.testing.assert_array_equal(operator.adjoint(samples), np.zeros(shape))


def warp():
    for shape, tolerance in product(SHAPES, (1e-2, 1e-3)):
        x, field = random_complex(shape, 1), random_field(shape)
        field[..., 0] *= 20  # Several times round the field of view.
        operator = FromHost(Warp(to_device(field), tolerance))
        assert relative_error(operator.forward(x), direct_warp(x, field)) < tolerance
        assert adjoint_mismatch(operator) < 1e-5


def wild_fields():
    """A step of a fit may give any field at all. It must stay within the arrays, and NaN must show."""
    x, field = random_complex((5, 6, 7)), np.zeros((3, 5, 6, 7), np.float32)
    field[0, 0, 0, :3], field[2, 1, 0, :3] = (np.nan, np.inf, -np.inf), (1e30, -1e30, 1e10)
    operator = FromHost(Warp(to_device(field)))
    np.testing.assert_array_equal(np.isnan(operator.forward(x)), ~np.isfinite(field).all(axis=0))
    with np.errstate(invalid="ignore"):
        assert np.isnan(operator.adjoint(x)).all()


def crowding():
    """With a linear B-spline, padded to four taps, the sum can be written down."""
    cells, cycles = (9, 13, 11), awkward_trajectory(3)
    past = np.arange(PHASES, dtype=np.float32) / PHASES
    table = np.stack([0 * past, 1 - past, past, 0 * past], axis=1)
    weights, overlaps = np.random.default_rng(0).uniform(0.1, 2, len(cycles)).astype(np.float32), 1
    for n, positions in zip(cells, (cycles * cells).T, strict=True):
        taps = np.maximum(1 - abs((positions[:, None] - np.arange(n) + n / 2) % n - n / 2), 0)
        overlaps = overlaps * (taps @ taps.T)
    found = DeviceCrowding(to_device(cycles), cells, table)(to_device(weights)).get()
    assert relative_error(found, overlaps @ weights) < 1e-3


def _sparse(shape, dtype):
    """Zeros on the stand-in that take no memory until they are written."""
    with tempfile.TemporaryFile() as file:
        return DeviceArray(np.memmap(file, dtype, "w+", shape=shape))


def gridding_at_512_cubed():
    """The far corner of the grid of eight coils, which lies beyond 2^31 floats, against a small grid's."""
    kernel = gridding_kernel(1e-2, 1.25)
    from_the_end = np.float32([[-3.5, -4, -5.25], [-4.75, -3, -5], [-3, -5.5, -4.125]])
    corner, values, results = (slice(-8, None),) * 4, to_device(random_complex((3, 8))), []
    for cells in kernel.grid_shape((512,) * 3), (8, 8, 8):
        grid, found = _sparse((8, *cells), np.complex64), to_device(np.zeros((3, 8), np.complex64))
        gridding = Gridding(cells, to_device(from_the_end + cells[0]), kernel.table[:, : kernel.width])
        gridding.spread(grid, values)
        gridding.interpolate(grid, found)
        results.append(np.append(grid[corner].get(), found.get()))
    assert abs(results[1]).max() > 0.1
    np.testing.assert_array_equal(*results)


def padding_at_512_cubed():
    """Only the grid's last plane is run, which holds slice 255. With 33 coils, its maps lie beyond 2^31 too."""
    shape, group, kernel = (512,) * 3, range(24, 32), gridding_kernel(1e-2, 1.25)
    image, maps, coils = _sparse(shape, np.complex64), _sparse((*shape, 33), np.complex64), random_complex((33,))
    image[255, 255, 255], maps[255, 255, 255] = 2j, to_device(coils)
    padding, scale = Padding(shape, kernel, maps), kernel.deapodisation(np.array([-1]), 640)[0] ** 3
    with mock.patch("cupy.empty", _sparse), mock.patch("cuda_on_cpu.launch", partial(cuda_on_cpu.launch, plane=639)):
        grid = padding.expand(image, group)
    np.testing.assert_allclose(grid[:, -1, -1, -1].get(), 2j * scale * coils[24:32], rtol=1e-5)
    with mock.patch("cuda_on_cpu.launch", partial(cuda_on_cpu.launch, plane=255)):
        padding.combine(grid, image, group)
    expected = 2j * (1 + scale**2 * (abs(coils[24:32]) ** 2).sum())
    np.testing.assert_allclose(image[255, 255, 255].get(), expected, rtol=1e-5)


ON_ANY_GPU = [sense_of_any_shape, sense_of_any_number_of_coils, nufft, no_samples, warp, wild_fields, crowding]
CHECKS = {check.__name__: check for check in [*ON_ANY_GPU, gridding_at_512_cubed, padding_at_512_cubed]}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    parser.add_argument("--plant", nargs=2, default=("", ""))
    arguments = parser.parse_args()
    with planted(*arguments.plant), stand_in_gpu() as card:
        card.total_bytes = 10**11
        for name in arguments.checks:
            CHECKS[name]()
            print(name, "passed")


if __name__ == "__main__":
    main()
