"""Least squares for a few unknowns in each beat, fitted together with what all beats share.

A beat's cones often lie in one half-plane. Its gain is then hard to tell from the object's slope, and fitting the two
in turn would take very long. So the shared part is projected out, which gives the Schur complement.
"""

from collections.abc import Callable

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.corrections.centre.samples import Centre
from nrmc_core.solvers import conjugate_gradient

ITERATIONS = 8
"""The steps of conjugate gradients. It is a judgement: few suffice, since each beat's own block is inverted exactly."""
DAMPING = 1e-3
"""The ridge, as a share of a typical beat's Gram matrix. It holds a beat that has few samples, or none, and biases the
others by a thousandth."""


def gain_columns(signal: ComplexArray) -> ComplexArray:
    """Return the derivatives [sample, 2, coil] of a `signal` [sample, coil] by its log gain and its phase."""
    return signal[:, None] * np.array([1, 1j])[:, None]


def fit_each_beat(
    centre: Centre,
    columns: ComplexArray,
    data: ComplexArray,
    unexplained: Callable[[ComplexArray], ComplexArray],
    signals: RealArray,
) -> RealArray:
    """Return the real weights [row, column] with which `columns` [sample, column, coil] give each beat's `data`.

    `unexplained` takes [sample, coil] to what the shared part of the model leaves of it. That part holds all that is
    constant or follows the `signals` [row, signal], so the weights hold none of it.
    """
    parts, blocks, ridge = _evidence(centre, columns)
    whitening = np.linalg.inv(np.linalg.cholesky(blocks + np.diag(ridge)))
    shared = np.linalg.qr(np.column_stack([np.ones(len(signals)), signals]))[0]

    def weights_of(white: RealArray) -> RealArray:
        weights: RealArray = np.einsum("rqp,rq->rp", whitening, white)
        return weights - shared @ (shared.T @ weights)

    def whitened(values: ComplexArray, weights: RealArray | float = 0) -> RealArray:
        floats = np.ascontiguousarray(unexplained(values), complex).view(float)
        sums = centre.by_beat(np.einsum("spc,sc->sp", parts, floats)) + ridge * weights
        return np.asarray(np.einsum("rqp,rp->rq", whitening, sums - shared @ (shared.T @ sums)))

    def normal(white: RealArray) -> RealArray:
        return whitened(signal_of(centre, columns, weights_of(white)), weights_of(white))

    return weights_of(conjugate_gradient(normal, whitened(data), ITERATIONS))


def fit_alone(centre: Centre, columns: ComplexArray, data: ComplexArray) -> RealArray:
    """Return the weights of `fit_each_beat` for the case that the shared part of the model is known."""
    parts, blocks, ridge = _evidence(centre, columns)
    sums = centre.by_beat(np.einsum("spc,sc->sp", parts, np.ascontiguousarray(data, complex).view(float)))
    return np.linalg.solve(blocks + np.diag(ridge), sums[..., None])[..., 0]


def _evidence(centre: Centre, columns: ComplexArray) -> tuple[RealArray, RealArray, RealArray]:
    """Return the fitted samples' columns as real numbers, each beat's Gram matrix of them, and a ridge for those."""
    parts = np.ascontiguousarray(columns, complex).view(float) * ~centre.held_out[:, None, None]
    blocks = centre.by_beat(parts @ parts.swapaxes(1, 2))
    return parts, blocks, DAMPING * blocks.mean(axis=0).diagonal() + 1e-12


def signal_of(centre: Centre, columns: ComplexArray, weights: RealArray) -> ComplexArray:
    """Return the sum [sample, coil] of the `columns`, each sample's with the `weights` [row, column] of its beat."""
    return np.asarray(np.einsum("sp,spc->sc", weights[centre.rows], columns))
