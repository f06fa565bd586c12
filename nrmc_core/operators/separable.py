"""Small matrices applied along each axis of a volume; BLAS does the work, on a CPU or a GPU."""

import math
from collections.abc import Sequence

import numpy as np

from nrmc_core import backend
from nrmc_core.scan import Array


def apply_along_axes(matrices: Sequence[Array], array: Array) -> Array:
    """Multiply each of the last axes of `array` by its real float32 matrix [new size, old size]."""
    xp = backend.namespace(array)
    steps = list(enumerate(matrices, array.ndim - len(matrices)))
    # The last axis is the dearest for complex arrays, so it is done while the array is smallest.
    if matrices[-1].shape[0] > matrices[-1].shape[1]:
        steps.reverse()
    for axis, matrix in steps:
        matrix, shape = backend.beside(array, matrix), array.shape
        array = xp.ascontiguousarray(array)
        if axis == array.ndim - 1:
            array = array.reshape(-1, shape[-1]) @ matrix.T.astype(array.dtype)
        else:
            floats = array.reshape(math.prod(shape[:axis]), shape[axis], -1).view(np.float32)
            array = xp.matmul(matrix, floats).view(array.dtype)
        array = array.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])
    return array
