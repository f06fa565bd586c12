"""Linear regression that outliers do not sway."""

import numpy as np
from scipy.optimize import least_squares

from nrmc_core.arrays import RealArray


def cauchy_regression(design: RealArray, target: RealArray) -> RealArray:
    """Return the c [column] that minimises `sum log(1 + ((design c - target) / s)^2)`, for s the median of |target|."""
    scale = np.median(abs(target)) or 1
    design, target = design.astype(float) / scale, target / scale
    found = least_squares(lambda c: design @ c - target, np.zeros(design.shape[1]), lambda _: design, loss="cauchy")
    return np.asarray(found.x)
