"""SENSE and the plain NUFFT on a GPU: padding, cuFFT and gridding, for a group of coils at a time."""

import math

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.gpu.gridding import Gridding, positions_in
from nrmc_core.operators.gpu.padding import GRID_AXES, Padding
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.operators.taps import GriddingKernel
from nrmc_core.runtime import backend

LARGEST_GROUP = 8
"""The most coils that share a grid, which is the CPU's number. Groups save launches on a small grid, and a voxel's
maps then fill the 64 bytes that a GPU reads at once.
"""
GRID_SHARE = 1 / 8
"""The most of the card's memory that a group's grid may take; cuFFT may need as much again to work in. On a card of
8 GB, this allows eight coils at the paper's size."""
MOST_ELEMENTS = 2**31 - 1
"""CuPy plans its FFTs with 32-bit sizes."""


def coil_groups(coils: int, cells: Shape) -> list[range]:
    """Split the coils into groups that share a grid of `cells`. The larger the grid, the smaller a group."""
    elements = min(int(GRID_SHARE * backend.device_bytes()) // 8, MOST_ELEMENTS)
    size = min(max(elements // math.prod(cells), 1), LARGEST_GROUP)
    return [range(first, min(first + size, coils)) for first in range(0, coils, size)]


class _CoilNufft:
    """The NUFFT of an image times each coil's map, with the samples as [sample, coil]."""

    def __init__(
        self, shape: Shape, maps: ComplexArray | None, trajectory: RealArray, roots: RealArray | None,
        kernel: GriddingKernel,
    ) -> None:  # fmt: skip
        self._shape, self._samples, self._padding = shape, len(trajectory), Padding(shape, kernel, maps)
        cells = self._padding.cells
        self._gridding = Gridding(cells, positions_in(cells, trajectory), kernel.table[:, : kernel.width], roots)
        self._groups = coil_groups(self._padding.coils, cells)

    def forward(self, image: ComplexArray) -> ComplexArray:
        data: ComplexArray = backend.namespace(image).empty((self._samples, self._padding.coils), np.complex64)
        for group in self._groups:
            grid = backend.fft(self._padding.expand(image, group), GRID_AXES, overwrite=True)
            self._gridding.interpolate(grid, data, group.start)
            del grid  # Before the next is made.
        return data

    def adjoint(self, data: ComplexArray) -> ComplexArray:
        xp = backend.namespace(data)
        image, data = xp.zeros(self._shape, np.complex64), xp.ascontiguousarray(data)
        for group in self._groups:
            grid = xp.zeros((len(group), *self._padding.cells), np.complex64)
            self._gridding.spread(grid, data, group.start)
            self._padding.combine(backend.fft(grid, GRID_AXES, inverse=True, overwrite=True), image, group)
            del grid
        return image


class GroupedSense(LinearOperator):
    """The GPU's `Sense`. `roots` [sample] are the square roots of the density weights.

    Maps that are coil-last in memory are used without a copy, and the output is coil-last in memory too.
    """

    def __init__(
        self, coil_maps: ComplexArray, trajectory: RealArray, roots: RealArray, kernel: GriddingKernel
    ) -> None:
        self.input_shape, self.output_shape = coil_maps.shape[1:], (len(coil_maps), len(trajectory))
        xp = backend.namespace(coil_maps)
        maps = xp.ascontiguousarray(xp.moveaxis(coil_maps, 0, -1), np.complex64)
        self._nufft = _CoilNufft(self.input_shape, maps, backend.to_device_of(maps, trajectory), roots, kernel)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return self._nufft.forward(x).T

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._nufft.adjoint(y.T)


class DeviceNufft(LinearOperator):
    """The GPU's `Nufft`, which is SENSE with one uniform coil."""

    def __init__(self, shape: Shape, trajectory: RealArray, kernel: GriddingKernel) -> None:
        self.input_shape, self.output_shape = shape, (len(trajectory),)
        self._nufft = _CoilNufft(shape, None, trajectory, None, kernel)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return self._nufft.forward(x)[:, 0]

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return self._nufft.adjoint(y[:, None])
