"""The SENSE operator on a CPU: a NUFFT of eight coils at a time."""

import math
import threading
from weakref import WeakValueDictionary

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.cpu import coil_gridding
from nrmc_core.operators.cpu.coil_gridding import TILE, Coils, Samples
from nrmc_core.operators.cpu.lane_fft import aligned_zeros, line_plans, transform_slices
from nrmc_core.operators.cpu.simd import FLOATS, as_floats
from nrmc_core.operators.cpu.taps import GriddingKernel, gridding_kernel
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.threads import parallel_ranges

OVERSAMPLING = 1.25


class _Workspace:
    """An oversampled grid. It can be a gigabyte, so live operators of one size take turns with it."""

    def __init__(self, shape: Shape) -> None:
        self.grid = aligned_zeros(math.prod(shape) * FLOATS)
        self.lock = threading.Lock()


_workspaces: WeakValueDictionary[Shape, _Workspace] = WeakValueDictionary()


class PackedSense(LinearOperator):
    """See `Sense`. Maps that are coil-last in memory are used without a copy."""

    def __init__(self, coil_maps: ComplexArray, trajectory: RealArray, weights: RealArray, tolerance: float) -> None:
        self.input_shape, self.output_shape = coil_maps.shape[1:], (len(coil_maps), len(trajectory))
        missing = 3 - len(self.input_shape)
        shape = (1,) * missing + self.input_shape
        kernel = gridding_kernel(tolerance, OVERSAMPLING)
        self._table, self._taps, self._shape = kernel.table, (0,) * kernel.width, kernel.grid_shape(shape)
        sizes = list(zip(shape, self._shape, strict=True))
        self._forward_plans, self._adjoint_plans = zip(*(line_plans(*size) for size in sizes), strict=True)
        self._scales = tuple(kernel.deapodisation(np.arange(n) - n // 2, length) for n, length in sizes)
        self._maps = as_floats(np.moveaxis(coil_maps, 0, -1))
        self._samples = _sorted_samples(np.pad(trajectory, [(0, 0), (missing, 0)]), weights, self._shape, kernel)
        pitch = 2 * len(coil_maps)
        self._groups = [Coils(pitch, first, min(FLOATS, pitch - first)) for first in range(0, pitch, FLOATS)]
        self._workspace = _workspaces.get(self._shape) or _workspaces.setdefault(self._shape, _Workspace(self._shape))

    def _forward(self, x: ComplexArray) -> ComplexArray:
        image, data = as_floats(x), np.empty(self.output_shape[::-1], np.complex64)
        grid, shape, plans = self._workspace.grid, self._shape, self._forward_plans
        with self._workspace.lock:
            for coils in self._groups:
                planes = image, self._maps, coils, self._scales, grid, plans
                parallel_ranges(coil_gridding.expand_planes, len(self._scales[0]), *planes)
                parallel_ranges(transform_slices, shape[1], grid, shape, plans[0])
                samples = grid, shape, self._samples, self._table, self._taps, as_floats(data), coils
                parallel_ranges(coil_gridding.interpolate_samples, len(data), *samples)
        return data.T

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        data, image = as_floats(y.T), np.zeros(self.input_shape, np.complex64)
        grid, shape, plans = self._workspace.grid, self._shape, self._adjoint_plans
        with self._workspace.lock:
            for coils in self._groups:
                samples = grid, shape, self._samples, self._table, self._taps, data, coils
                parallel_ranges(coil_gridding.spread_samples, shape[0], *samples)
                parallel_ranges(transform_slices, shape[1], grid, shape, plans[0])
                planes = as_floats(image), self._maps, coils, self._scales, grid, plans
                parallel_ranges(coil_gridding.combine_planes, len(self._scales[0]), *planes)
        return image


def _sorted_samples(cycles: RealArray, weights: RealArray, shape: Shape, kernel: GriddingKernel) -> Samples:
    cells, phases = np.empty((2, len(cycles), 3), np.int16)
    parallel_ranges(coil_gridding.locate_samples, len(cycles), cycles, shape, kernel.width, cells, phases)
    order = np.lexsort((cells[:, 2] >> 1, cells[:, 1] // TILE, cells[:, 0] // TILE))
    cells = cells.take(order, axis=0)
    tile_starts = np.searchsorted(cells[:, 0] // TILE, np.arange(shape[0] // TILE + 2))
    return Samples(cells, phases.take(order, axis=0), weights[order], order, tile_starts)
