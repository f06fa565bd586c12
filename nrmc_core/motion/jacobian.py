"""The local change of volume under a displacement field."""

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid


def jacobian_determinant(field_mm: RealArray, grid: Grid) -> RealArray:
    """Return `det(I + grad u)` [slice, phase, read] for the field u, `field_mm` [3, ...], by finite differences.

    It is 1 where the field keeps volume, and zero or less where it folds.
    """

    def entry(component: int, axis: int) -> RealArray:
        part, size_mm = field_mm[component], float(grid.voxel_mm[axis])
        slope = np.gradient(part, size_mm, axis=axis) if grid.shape[axis] > 1 else np.zeros_like(part)
        return slope + (component == axis)

    (a, b, c), (d, e, f), (g, h, i) = ([entry(component, axis) for axis in range(3)] for component in range(3))
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
