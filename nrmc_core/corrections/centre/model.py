"""A linear model of the centre of k-space: `y_c(k, t) = sum_r f_r(t) p_rc(k)` for coil c.

Each regressor r has a known time course f, such as the depth of breath, and a free pattern p in each coil. The first is
the object itself, with f = 1. Ridge regression fits the patterns in a `Basis`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.corrections.centre.basis import Basis
from nrmc_core.corrections.centre.samples import Centre
from nrmc_core.runtime.threads import parallel_map

RIDGE = 2e-4
"""The variance that is left to noise, as a share of the signal's. It is a judgement that stands for a signal-to-noise
ratio of 70 at the centre of k-space."""
ROUNDING = 100
"""A further ridge, in units of the precision in which the Gram matrix is summed. It keeps that positive."""
SMALLEST_SIZE = 0.004
"""The least size that a regressor is expected to have. A smaller one would be shrunk by each fit, and so be expected to
be smaller yet. It is a judgement."""
PARTS = 4
"""The parts of the Gram matrix's sum. Their number is fixed, so that the result does not depend on the threads."""


class Regressor(NamedTuple):
    """One cause of change: a known time course over the samples, times an unknown function of k in each coil."""

    factor: RealArray
    """[sample]"""
    size: float
    """Its expected size, as a share of the signal."""


def within_beat_regressors(centre: Centre) -> list[Regressor]:
    """Return a linear and a quadratic course through the beat, for transient decay and the recovery of fat."""
    return [Regressor(centre.order, 0.05), Regressor(centre.order**2 - 1 / 3, 0.005)]


def breathing_regressors(centre: Centre, signals: RealArray) -> list[Regressor]:
    """Return a standardised regressor for each of the `signals` [row, signal]."""
    pairs = zip(signals.T, sizes_of(signals), strict=True)
    return [Regressor(time_course[centre.rows] / size, max(size, SMALLEST_SIZE)) for time_course, size in pairs]


def sizes_of(signals: RealArray) -> RealArray:
    """Return the standard deviation of each of the `signals` [row, signal], which is never zero."""
    sizes: RealArray = signals.std(axis=0).clip(1e-9)
    return sizes


class CentreModel:
    """A least-squares fit, to the readouts that are not held out, of any data on one trajectory."""

    def __init__(
        self, centre: Centre, basis: Basis, functions: RealArray, regressors: Sequence[Regressor], precise: bool = False
    ) -> None:
        """`functions` [sample, function] are the basis's values. The object itself comes before the `regressors`."""
        self._fitted, self._functions = ~centre.held_out, functions
        self._regressors = [Regressor(np.ones(len(functions)), 1), *regressors]
        counts = [basis.count(regressor.size) for regressor in self._regressors]
        factors = ((size * factor[:, None]).astype(np.float32) for factor, size in self._regressors)
        columns = [functions[:, :count] * factor for count, factor in zip(counts, factors, strict=True)]
        self._design, self._ends = np.concatenate(columns, axis=1), np.cumsum(counts)
        precision = np.float64 if precise else np.float32

        def gram_of(samples: IntArray) -> RealArray:
            rows: RealArray = self._design[samples].astype(precision, copy=False)
            return rows.T @ rows

        gram = np.sum(parallel_map(gram_of, np.array_split(np.flatnonzero(self._fitted), PARTS)), axis=0, dtype=float)
        ridge = RIDGE + ROUNDING * np.finfo(precision).eps * gram.diagonal()
        self._factor = linalg.cho_factor(gram + np.diag(ridge), check_finite=False)

    def coefficients(self, data: ComplexArray) -> ComplexArray:
        """Fit `data` [sample, column]. The result is [function of any regressor, column]."""
        parts = np.ascontiguousarray(data * self._fitted[:, None], np.complex64).view(np.float32)
        solved = linalg.cho_solve(self._factor, (parts.T @ self._design).T, check_finite=False)
        return np.ascontiguousarray(solved, np.float32).view(np.complex64)

    def predict(self, coefficients: ComplexArray) -> ComplexArray:
        """Return the model's values [sample, column], at the held-out samples too."""
        return (self._design @ coefficients.view(np.float32)).view(np.complex64)

    def unexplained(self, data: ComplexArray) -> ComplexArray:
        """Return the residual of the fit to `data` [sample, ...], in the same shape."""
        return data - self.predict(self.coefficients(data.reshape(len(data), -1))).reshape(data.shape)

    def patterns(self, coefficients: ComplexArray) -> ComplexArray:
        """Return what each regressor gives for a factor of 1, as [sample, regressor, column]."""
        parts = zip(self._regressors, np.split(coefficients, self._ends[:-1]), strict=True)
        floats = [each.size * (self._functions[:, : len(part)] @ part.view(np.float32)) for each, part in parts]
        return np.stack(floats, axis=1, dtype=float).view(complex)
