"""The SENSE operator on a CPU: a NUFFT of eight coils at a time."""

import threading
from weakref import WeakValueDictionary

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.cpu.coil_gridding import AHEAD, Samples, Taps, interpolate_planes, spread_planes
from nrmc_core.operators.cpu.coil_rows import Maps, combine_rows, expand_rows
from nrmc_core.operators.cpu.lane_fft import aligned_empty, line_plans
from nrmc_core.operators.cpu.sample_order import sample_order
from nrmc_core.operators.cpu.simd import FLOATS, LANES, as_floats
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.operators.taps import GriddingKernel
from nrmc_core.runtime.threads import parallel_ranges


class _Workspace:
    """A buffer for the coils' images in hybrid space. It is large, so operators of one size take turns with it."""

    def __init__(self, floats: int) -> None:
        self.hybrid = aligned_empty(floats)
        self.lock = threading.Lock()


_workspaces: WeakValueDictionary[int, _Workspace] = WeakValueDictionary()
_workspaces_lock = threading.Lock()


class PackedSense(LinearOperator):
    """The CPU's `Sense`. `roots` [sample] are the square roots of the density weights.

    Maps that are coil-last in memory are used without a copy, and the output is coil-last in memory too.
    """

    def __init__(
        self, coil_maps: ComplexArray, trajectory: RealArray, roots: RealArray, kernel: GriddingKernel
    ) -> None:
        self.input_shape, self.output_shape = coil_maps.shape[1:], (len(coil_maps), len(trajectory))
        missing = 3 - len(self.input_shape)
        shape = (1,) * missing + self.input_shape
        cells = kernel.grid_shape(shape)
        sizes = list(zip(shape, cells, strict=True))
        self._forward_plans, self._adjoint_plans = zip(*(line_plans(*size) for size in sizes), strict=True)

        table, taps = kernel.table.ravel(), (0,) * kernel.width
        self._taps = Taps(table, taps, table, taps) if shape[0] > 1 else Taps(table, taps, np.ones_like(table), (0,))
        cycles = np.pad(trajectory, [(0, 0), (missing, 0)]) if missing else trajectory
        self._samples = _samples(cycles, roots, cells, kernel.width)

        z, y, x = (kernel.deapodisation(np.arange(n) - n // 2, length) for n, length in sizes)
        maps, pitch, row_scales = as_floats(np.moveaxis(coil_maps, 0, -1)), 2 * len(coil_maps), np.outer(z, y).ravel()
        self._groups = [Maps(maps, pitch, first, row_scales, x) for first in range(0, pitch, FLOATS)]
        self._rows, self._planes = len(row_scales), cells[2]
        floats = self._planes * (self._rows | 1) * FLOATS  # An odd pitch spreads the planes over the cache's sets.
        with _workspaces_lock:
            self._workspace = _workspaces.get(floats) or _workspaces.setdefault(floats, _Workspace(floats))

    def _forward(self, x: ComplexArray) -> ComplexArray:
        groups = [self._sampled(x, maps) for maps in self._groups]
        data = groups[0] if len(groups) == 1 else np.concatenate(groups, axis=1)
        return np.ascontiguousarray(data[:, : self.output_shape[0]]).T

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        image = np.zeros(self.input_shape, np.complex64)
        for maps, first in zip(self._groups, range(0, len(y), LANES), strict=True):
            data = y[first : first + LANES].T
            self._add_image(
                data if data.shape[1] == LANES else np.pad(data, [(0, 0), (0, -len(y) % LANES)]), maps, image
            )
        return image

    def _sampled(self, image: ComplexArray, maps: Maps) -> ComplexArray:
        """Return the k-space [sample, lane] of one group of coils. Lanes beyond the last coil mean nothing."""
        data, hybrid, plans = aligned_empty(self.output_shape[1] * FLOATS), self._workspace.hybrid, self._forward_plans
        with self._workspace.lock:
            parallel_ranges(expand_rows, self._rows, as_floats(image), maps, hybrid, plans[2])
            parallel_ranges(interpolate_planes, self._planes, hybrid, plans[:2], self._samples, self._taps, data)
        return data.view(np.complex64).reshape(-1, LANES)

    def _add_image(self, data: ComplexArray, maps: Maps, image: ComplexArray) -> None:
        floats, hybrid, plans = as_floats(data), self._workspace.hybrid, self._adjoint_plans
        with self._workspace.lock:
            parallel_ranges(spread_planes, self._planes, hybrid, plans[:2], self._samples, self._taps, floats)
            parallel_ranges(combine_rows, self._rows, as_floats(image), maps, hybrid, plans[2])


def _samples(cycles: RealArray, weights: RealArray, cells: Shape, width: int) -> Samples:
    places, origin, starts = sample_order(cycles, cells, width)
    touched = (np.diff(starts) > 0).reshape(cells[2], cells[1])
    for axis in (0, 1):
        touched = np.any([np.roll(touched, tap, axis) for tap in range(width)], axis=0)
    return Samples(places, weights[origin], np.pad(origin, (0, AHEAD)), starts, touched)
