"""The object at the centre of k-space, and how it changes: a free function of k in each coil for each cause."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.centre.basis import Basis
from nrmc_core.centre.samples import Centre

RIDGE = 2e-4
"""The variance that is left to noise, as a share of the signal's."""


class Term(NamedTuple):
    factor: RealArray
    """[sample]"""
    size: float
    """Expected, as a share of the signal."""


def within_beat(centre: Centre) -> list[Term]:
    """Fading and the recovery of fat, wherever they lie."""
    return [Term(centre.order, 0.05), Term(centre.order**2 - 1 / 3, 0.005)]


class CentreModel:
    """A least-squares fit, to the readouts that are not held out, of any data on one trajectory."""

    def __init__(self, centre: Centre, basis: Basis, functions: RealArray, terms: Sequence[Term]) -> None:
        """`functions` [sample, function] are the basis's values. The object itself comes before the `terms`."""
        self._fitted, self._functions = ~centre.held_out, functions.astype(float)
        self._terms = [Term(np.ones(len(functions)), 1), *terms]
        counts = [basis.count(term.size) for term in self._terms]
        columns = (
            functions[:, :n] * (size * factor[:, None]) for n, (factor, size) in zip(counts, self._terms, strict=True)
        )
        self._design, self._ends = np.concatenate(list(columns), axis=1), np.cumsum(counts)
        fitted = self._design[self._fitted]
        self._factor = linalg.cho_factor(fitted.T @ fitted + RIDGE * np.eye(self._ends[-1]), check_finite=False)

    def coefficients(self, data: ComplexArray) -> ComplexArray:
        """[function of any term, column] for `data` [sample, column]."""
        parts = np.ascontiguousarray(data * self._fitted[:, None], complex).view(float)
        solved = linalg.cho_solve(self._factor, self._design.T @ parts, check_finite=False)
        return np.ascontiguousarray(solved).view(complex)

    def predict(self, coefficients: ComplexArray) -> ComplexArray:
        """[sample, column] for all samples."""
        return (self._design @ coefficients.view(float)).view(complex)

    def unexplained(self, data: ComplexArray) -> ComplexArray:
        """Of the shape of `data` [sample, ...]."""
        return data - self.predict(self.coefficients(data.reshape(len(data), -1))).reshape(data.shape)

    def patterns(self, coefficients: ComplexArray) -> ComplexArray:
        """[sample, term, column] what each term gives for a factor of 1."""
        parts = zip(self._terms, np.split(coefficients, self._ends[:-1]), strict=True)
        floats = [term.size * (self._functions[:, : len(part)] @ part.view(float)) for term, part in parts]
        return np.stack(floats, axis=1).view(complex)
