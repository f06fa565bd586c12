"""The sampling density about each sample, which is the denominator of Pipe and Menon's iteration."""

import numpy as np

from nrmc_core.arrays import Array, RealArray, Shape
from nrmc_core.operators.cpu.sample_order import sample_order
from nrmc_core.operators.cpu.simd import element, kernel, lane_sum, load_two, store
from nrmc_core.runtime.threads import parallel_ranges

WIDTH = 4
"""The support of the cubic B-spline, in cells."""


class Crowding:
    """Computes `G G^T w`: it spreads real weights w onto a grid, and interpolates the grid at the same samples.

    `cycles` [sample, 3] are positions as shares of the grid's `cells`, and no kernel may cross the grid's edge. `table`
    [phase, 4] holds the kernel. The weights and the result are in sorted order, and `origin` gives each one's index in
    `cycles`.
    """

    def __init__(self, cycles: RealArray, cells: Shape, table: RealArray) -> None:
        places, self.origin, starts = sample_order(cycles, cells, WIDTH)
        self._grid = np.empty(cells[::-1], np.float32)
        self._geometry = self._grid, places, starts, table.ravel()

    def __call__(self, weights: RealArray) -> RealArray:
        crowding = np.empty_like(weights)
        parallel_ranges(_spread, len(self._grid), weights, *self._geometry)
        parallel_ranges(_gather, len(self._grid), crowding, *self._geometry)
        return crowding


@kernel
def _spread(start: int, stop: int, weights: Array, grid: Array, places: Array, starts: Array, table: Array) -> None:
    """Fill the planes `start:stop`. Each has one writer, so sums do not depend on the thread count."""
    _, height, depth = grid.shape
    grid[start:stop] = 0
    for x in range(max(start - WIDTH + 1, 0), stop):
        for line in range(x * height, (x + 1) * height):
            for sample in range(element(starts, line), element(starts, line + 1)):
                corner, y_phase = line * depth + element(places, 4 * sample), WIDTH * element(places, 4 * sample + 2)
                along = load_two(table, WIDTH * element(places, 4 * sample + 1)) * element(weights, sample)
                for a in range(WIDTH):
                    if start <= x + a < stop:
                        across = along * element(table, WIDTH * element(places, 4 * sample + 3) + a)
                        for b in range(WIDTH):
                            at = corner + (a * height + b) * depth
                            store(grid, at, load_two(grid, at) + across * element(table, y_phase + b))


@kernel
def _gather(start: int, stop: int, crowding: Array, grid: Array, places: Array, starts: Array, table: Array) -> None:
    _, height, depth = grid.shape
    for line in range(start * height, stop * height):
        for sample in range(element(starts, line), element(starts, line + 1)):
            corner, y_phase = line * depth + element(places, 4 * sample), WIDTH * element(places, 4 * sample + 2)
            along = load_two(table, WIDTH * element(places, 4 * sample + 1))
            total = along * 0.0
            for a in range(WIDTH):
                across = load_two(grid, corner + a * height * depth) * element(table, y_phase)
                for b in range(1, WIDTH):
                    across = across + load_two(grid, corner + (a * height + b) * depth) * element(table, y_phase + b)
                total = total + across * element(table, WIDTH * element(places, 4 * sample + 3) + a)
            even, odd = lane_sum(total * along)
            crowding[np.uint64(sample)] = even + odd
