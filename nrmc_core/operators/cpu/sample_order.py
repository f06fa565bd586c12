"""Samples in the order of the grid cells that they touch, so that gridding stays in the cache."""

from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import Array, RealArray, Shape
from nrmc_core.operators.cpu.cells import locate
from nrmc_core.operators.cpu.simd import kernel
from nrmc_core.runtime.threads import parallel_ranges


class SampleOrder(NamedTuple):
    """Samples sorted by the first cell under their kernel: along the last axis, and then along the middle one."""

    places: Array
    """Four int16 each: the first cell along the first axis, then the kernel's phase along each axis."""
    origin: Array
    """Each sample's index before the sort."""
    starts: Array
    """The first sample of each (last, middle) cell, then their count."""


def sample_order(cycles: RealArray, shape: Shape, width: int) -> SampleOrder:
    """Sort positions `cycles` [sample, 3], given as shares of a periodic grid, for a kernel of `width` cells."""
    places, lines = np.empty((len(cycles), 4), np.int16), np.empty(len(cycles), np.int32)
    parallel_ranges(_locate, len(cycles), np.ascontiguousarray(cycles, np.float32), shape, width, places, lines)
    origin, starts = _counting_sort(lines, shape[2] * shape[1])
    return SampleOrder(places.view(np.int64).ravel()[origin].view(np.int16), origin, starts)


@kernel
def _locate(start: int, stop: int, cycles: Array, shape: Shape, width: int, places: Array, lines: Array) -> None:
    for sample in range(start, stop):
        places[sample, 0], places[sample, 1] = locate(cycles[sample, 0] * np.float32(shape[0]), shape[0], width)
        y, places[sample, 2] = locate(cycles[sample, 1] * np.float32(shape[1]), shape[1], width)
        x, places[sample, 3] = locate(cycles[sample, 2] * np.float32(shape[2]), shape[2], width)
        lines[sample] = x * shape[1] + y


@kernel
def _counting_sort(keys: Array, count: int) -> tuple[Array, Array]:
    starts = np.zeros(count + 1, np.int64)
    for key in keys:
        starts[key + 1] += 1
    starts = np.cumsum(starts)
    order, following = np.empty(len(keys), np.int64), starts.copy()
    for index, key in enumerate(keys):
        order[following[key]] = index
        following[key] += 1
    return order, starts
