"""A matrix with few entries in each row, applied along one axis of a volume."""

import numpy as np

from nrmc_core.arrays import Array, RealArray
from nrmc_core.operators.cpu.simd import FLOATS, element, kernel, load, load_one, store, zeros
from nrmc_core.runtime.threads import parallel_ranges


def banded_product(matrix: RealArray, floats: RealArray) -> RealArray:
    """`matrix @ floats` for `floats` [stack, old, inner], the float32 view of a C-contiguous complex array."""
    taps = int((matrix != 0).sum(axis=1).max())
    columns = np.sort(np.argsort(matrix == 0, axis=1, kind="stable")[:, :taps], axis=1)
    weights = np.ascontiguousarray(np.take_along_axis(matrix, columns, axis=1), np.float32)
    result = np.empty((len(floats), len(matrix), floats.shape[2]), np.float32)
    offsets = np.ascontiguousarray(columns * floats.shape[2])
    parallel_ranges(_rows, len(floats) * len(matrix), floats, result, offsets, weights)
    return result


@kernel
def _rows(start: int, stop: int, floats: Array, result: Array, offsets: Array, weights: Array) -> None:
    (_, old, inner), (new, taps) = floats.shape, weights.shape
    stack, row = divmod(start, new)
    for output in range(start, stop):
        source, target, first = stack * old * inner, output * inner, row * taps
        for at in range(0, inner - FLOATS + 1, FLOATS):
            total = zeros()
            for tap in range(first, first + taps):
                total = total + load(floats, source + element(offsets, tap) + at) * element(weights, tap)
            store(result, target + at, total)
        for at in range(inner - inner % FLOATS, inner, 2):
            pair = load_one(floats, source + element(offsets, first) + at) * element(weights, first)
            for tap in range(first + 1, first + taps):
                pair = pair + load_one(floats, source + element(offsets, tap) + at) * element(weights, tap)
            store(result, target + at, pair)
        stack, row = (stack + 1, 0) if row + 1 == new else (stack, row + 1)
