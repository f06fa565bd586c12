"""Separable operations, which apply one small matrix along each axis of a volume. BLAS does the work, on CPU or GPU."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import Array, ArrayOf, Element, RealArray
from nrmc_core.operators.cpu.banded import banded_product
from nrmc_core.runtime import backend
from nrmc_core.runtime.threads import parallel_ranges, serial_blas

FEWEST_PARALLEL_ELEMENTS = 200_000
"""The size of array from which a product is split among threads. A smaller one is done before a thread wakes. The value
is a judgement of that break-even point.
"""


@serial_blas
def apply_along_axes(matrices: Sequence[RealArray], array: ArrayOf[Element]) -> ArrayOf[Element]:
    """Multiply each of the last axes of `array` by its real float32 matrix [new size, old size]."""
    steps = list(enumerate(matrices, array.ndim - len(matrices)))
    # The last axis is the dearest for complex arrays, so it is done while the array is smallest.
    if matrices[-1].shape[0] > matrices[-1].shape[1]:
        steps.reverse()
    for axis, matrix in steps:
        array = apply_along_axis(matrix, array, axis)
    return array


@serial_blas
def apply_along_axis(matrix: RealArray, array: ArrayOf[Element], axis: int) -> ArrayOf[Element]:
    """Multiply one `axis` of `array`, counted from 0, by a real `matrix` [new size, old size]."""
    matrix, shape = backend.constant_for(array, matrix), array.shape
    array = backend.namespace(array).ascontiguousarray(array)
    is_large = array.size > FEWEST_PARALLEL_ELEMENTS
    if backend.on_host(array) and array.dtype == np.complex64 and is_large and _is_banded(matrix):
        floats = array.reshape(math.prod(shape[:axis]), shape[axis], -1).view(np.float32)
        array = banded_product(matrix, floats).view(np.complex64)
    elif axis == array.ndim - 1:
        array = _product(array.reshape(-1, shape[-1]), matrix.T.astype(array.dtype))
    else:
        floats = array.reshape(math.prod(shape[:axis]), shape[axis], -1).view(array.real.dtype)
        array = _product(matrix, floats).view(array.dtype)
    return array.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def blurred(array: ArrayOf[Element], voxels: RealArray | float) -> ArrayOf[Element]:
    """Convolve the last three axes with a Gaussian whose standard deviations are `voxels`."""
    identities = (np.eye(n, dtype=np.float32) for n in array.shape[-3:])
    pairs = zip(identities, np.broadcast_to(voxels, 3), strict=True)
    return apply_along_axes([ndimage.gaussian_filter1d(*pair, 0, mode="nearest", truncate=3) for pair in pairs], array)


def _is_banded(matrix: RealArray) -> bool:
    """Tell whether at most a tenth of each row is nonzero, so that skipping the zeros beats BLAS."""
    return bool(0 < 10 * (matrix != 0).sum(axis=1).max() <= matrix.shape[1])


def _product(left: Array, right: Array) -> Array:
    """Return `left @ right` for a matrix and a matrix or a stack of them, with the work split among the threads."""
    if not backend.on_host(left) or max(left.size, right.size) < FEWEST_PARALLEL_ELEMENTS:
        return left @ right
    result = np.empty((*right.shape[:-2], len(left), right.shape[-1]), right.dtype)
    by_matrix = right.ndim == 3 and len(right) > 1

    def share(start: int, stop: int) -> None:
        if by_matrix:
            np.matmul(left, right[start:stop], out=result[start:stop])
        else:
            np.matmul(left[start:stop], right, out=result[..., start:stop, :])

    parallel_ranges(share, len(right) if by_matrix else len(left))
    return result
