"""Coil maps, deapodisation and zero padding on a GPU: all that lies between an image and the FFT of its grid."""

import numpy as np

from nrmc_core.arrays import ComplexArray, Shape
from nrmc_core.operators.gpu.launch import cuda_kernel, launch
from nrmc_core.operators.taps import GriddingKernel
from nrmc_core.runtime import backend

GRID_AXES = 1, 2, 3
"""The spatial axes of a grid, which the FFT transforms. The coil comes before them, unlike on a CPU, since cuFFT takes
six times as long if it comes last."""
_ONE_COIL = range(1)


class Padding:
    """From an image of two or three axes to the grid [coil, *cells] of a group of coils, and back.

    Args:
        shape: The image's.
        kernel: Sets the grid's size and the deapodisation.
        maps: [*shape, coil] C-contiguous complex64 on the GPU; None stands for one uniform coil.
    """

    def __init__(self, shape: Shape, kernel: GriddingKernel, maps: ComplexArray | None = None) -> None:
        self._voxels = (1,) * (3 - len(shape)) + shape
        self.cells = kernel.grid_shape(self._voxels)
        self._maps, self.coils = maps, 1 if maps is None else maps.shape[-1]
        sizes = zip(self._voxels, self.cells, strict=True)
        self._scales = np.concatenate([kernel.deapodisation(np.arange(n) - n // 2, length) for n, length in sizes])

    def expand(self, image: ComplexArray, group: range = _ONE_COIL) -> ComplexArray:
        """Return a new zero-padded grid that holds the image times the deapodisation and the maps of `group`."""
        xp = backend.namespace(image)
        grid: ComplexArray = xp.empty((len(group), *self.cells), np.complex64)
        self._run("expand", self.cells, xp.ascontiguousarray(image), grid, group)
        return grid

    def combine(self, grid: ComplexArray, image: ComplexArray, group: range = _ONE_COIL) -> None:
        """Add the adjoint of `expand`, which sums over the coils, to a C-contiguous `image`."""
        self._run("combine", self._voxels, image, backend.namespace(grid).ascontiguousarray(grid), group)

    def _run(self, name: str, items: Shape, image: ComplexArray, grid: ComplexArray, group: range) -> None:
        arrays = image, self._voxels, grid, self.cells, len(group), self._maps, self.coils, group.start
        launch(cuda_kernel("padding.cu", name), items, 1, *arrays, backend.constant_for(image, self._scales))
