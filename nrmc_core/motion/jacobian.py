"""How a field changes volume."""

import numpy as np

from nrmc_core.journal import Journal
from nrmc_core.measurements import State
from nrmc_core.scan import Array, Grid


def jacobian_determinant(field_mm: Array, grid: Grid) -> Array:
    """[slice, phase, read] of r + field(r), for `field_mm` [3, ...] on `grid`; zero or less where it folds."""

    def entry(component: int, axis: int) -> Array:
        slope = np.gradient(field_mm[component], float(grid.voxel_mm[axis]), axis=axis) if grid.shape[axis] > 1 else 0
        return slope + (component == axis)

    (a, b, c), (d, e, f), (g, h, i) = ([entry(component, axis) for axis in range(3)] for component in range(3))
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def check_folding(states: list[State], fov_mm: tuple[float, ...], journal: Journal) -> None:
    """Record the range of the determinant over the states' fields, and warn if one folds."""
    fields = (state.field_mm for state in states if state.field_mm is not None)
    determinants = (jacobian_determinant(field, Grid(field.shape[1:], fov_mm)) for field in fields)
    if ranges := [(determinant.min(), determinant.max()) for determinant in determinants]:
        low, high = float(np.min(ranges)), float(np.max(ranges))
        journal.infer("jacobian_range", [round(low, 3), round(high, 3)])
        if low <= 0:
            journal.warn("fields_folded", f"A motion field folds (Jacobian {low:.2f}): the image may be distorted.")
