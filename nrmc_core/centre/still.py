"""What all beats have in common at the centre."""

import numpy as np
from scipy import linalg

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.centre.samples import Centre

RIDGE = 3e-4
"""The variance that no model here explains, as a share of the signal's."""
TERM_SIZES = (1.0, 0.1, 0.02, 0.05)
"""Expected, of the object and of its change with the order in a beat, with that order's square, and along a readout.

Each is a free function of k in each coil, so fading, fat and off-resonance are allowed for wherever they lie.
"""


class StillModel:
    """A least-squares fit, to the readouts that are not held out, of any data on one trajectory."""

    def __init__(self, centre: Centre, cells: RealArray) -> None:
        self._centre, self._waves = centre, centre.basis.waves(cells)
        self.functions = centre.basis.values(self._waves).astype(float)
        """[sample, function]"""
        factors = np.ones(len(cells)), centre.order, centre.order**2 - 1 / 3, centre.times
        terms = [
            self.functions[:, : centre.basis.count(size)] * (size * factor[:, None])
            for size, factor in zip(TERM_SIZES, factors, strict=True)
        ]
        self._design = np.concatenate(terms, axis=1)
        self._fitted = self._design[~centre.held_out]
        gram = self._fitted.T @ self._fitted
        self._factor = linalg.cho_factor(gram + RIDGE * np.eye(len(gram)), check_finite=False)

    def predict(self, data: ComplexArray) -> ComplexArray:
        """[sample, column] for all samples, from `data` [sample, column]."""
        return (self._design @ self._coefficients(data)).view(complex)

    def slopes(self, data: ComplexArray) -> ComplexArray:
        """[sample, axis, coil] how the object's signal changes with k, per cell."""
        coefficients = self._coefficients(data)[: self.functions.shape[1]].view(complex)
        return self._centre.basis.slopes(self._waves, coefficients)

    def _coefficients(self, data: ComplexArray) -> RealArray:
        """With the real and the imaginary part in alternate columns."""
        parts = np.ascontiguousarray(data[~self._centre.held_out], complex).view(float)
        return np.ascontiguousarray(linalg.cho_solve(self._factor, self._fitted.T @ parts, check_finite=False))
