"""Fitting the motion model and the image together to the imaging data, on one grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import Array
from nrmc_core.measurements import Measurements, State
from nrmc_core.motion.model import GAIN_MM, MotionModel
from nrmc_core.operators.resample import cubic_matrix, derivative_matrix
from nrmc_core.operators.separable import apply_along_axes, apply_along_axis
from nrmc_core.scan import Grid
from nrmc_core.solvers import conjugate_gradient
from nrmc_core.solvers.fista import typical_peak
from nrmc_core.solvers.lbfgs import Point, lbfgs

IMAGE_STEP = 0.7
SPARSITY = 0.004
SMALLEST_EDGE = 0.03
"""The weight of total variation, and where its corner is rounded; both relative to the image's typical peak."""
MODE_STIFFNESS = np.array([1, 10, 10], np.float32)
"""The later modes are small, so a bend of the same size is less likely in them."""


def refine(
    measurements: Measurements,
    states: list[State],
    model: MotionModel,
    image: Array,
    stiffness_mm: float,
    steps: int,
    on_step: Callable[[], None],
) -> tuple[MotionModel, Array]:
    """Descend on both at once. Solving for each in turn is much slower: the image takes up errors in the motion.

    Bending on the scale of `stiffness_mm` costs as much as misplacing a typical edge.
    """
    misfit = _Misfit(measurements, states, model)
    newton = _NewtonStep(_with_slopes(image, measurements.grid), model.nodes, stiffness_mm)
    peak = typical_peak(image)

    def evaluate(point: Point) -> tuple[float, Point]:
        image, modes = point
        cost, image_gradient, modes_gradient = misfit.evaluate(image, replace(model, modes=modes))
        variation, flattening = _total_variation(image, SMALLEST_EDGE * peak)
        bending = newton.bending(modes)
        on_step()
        cost += SPARSITY * peak * variation + backend.inner(modes, bending) / 2
        return cost, [image_gradient + SPARSITY * peak * flattening, modes_gradient + bending]

    image, modes = lbfgs(evaluate, [image, model.modes], lambda g: [IMAGE_STEP * g[0], newton.solve(g[1])], steps)
    return replace(model, modes=modes), image


def _total_variation(image: Array, rounding: float) -> tuple[float, Array]:
    """Its value and gradient. Streaks raise it, so it keeps the image from explaining a wrong field by streaks."""
    xp = backend.namespace(image)
    steps = [xp.roll(image, -1, axis) - image for axis in range(3)]
    size = xp.sqrt(sum(step.real**2 + step.imag**2 for step in steps) + rounding**2)
    gradient, inverse = xp.zeros_like(image), 1 / size
    for axis, step in enumerate(steps):
        step *= inverse
        gradient += xp.roll(step, 1, axis) - step
    return float(size.sum(dtype=np.float64)), gradient


class _Misfit:
    """Half the squared, density-weighted data residual, and its gradients."""

    def __init__(self, measurements: Measurements, states: list[State], model: MotionModel) -> None:
        self._measurements, self._states = measurements, states
        self._terms = [measurements.term(state) for state in states]
        self._to_nodes = [
            cubic_matrix(*sizes).T for sizes in zip(model.nodes.shape, measurements.grid.shape, strict=True)
        ]

    def evaluate(self, image: Array, model: MotionModel) -> tuple[float, Array, Array]:
        xp, grid = backend.namespace(image), self._measurements.grid
        cost, modes_gradient, spread = 0.0, np.zeros_like(model.modes), 0
        shared: list[Array] = []
        for state, (sense, data) in zip(self._states, self._terms, strict=True):
            gain, displace, oversample = self._measurements.motion(model.deformed(state)).factors
            shared = shared or [oversample.forward(part) for part in _with_slopes(image, grid)]
            moved = [displace.forward(part) for part in shared]
            residual = sense.forward(gain.forward(moved[3] * GAIN_MM)) - data
            cost += backend.inner(residual.T, residual.T) / 2
            back = gain.adjoint(sense.adjoint(residual))
            spread += displace.adjoint(back)
            back = back.conj()
            pull = apply_along_axes(self._to_nodes, xp.stack([(back * slope).real for slope in moved]))
            modes_gradient += np.multiply.outer(model.amplitudes[state.beats].mean(axis=0), backend.to_host(pull))
        return cost, oversample.adjoint(spread), modes_gradient


def _with_slopes(image: Array, grid: Grid) -> list[Array]:
    """The change in the image for a unit of each of a mode's four components."""
    matrices = (derivative_matrix(n, fov) for n, fov in zip(grid.shape, grid.fov_mm, strict=True))
    return [*(apply_along_axis(matrix, image, axis) for axis, matrix in enumerate(matrices)), image / GAIN_MM]


class _NewtonStep:
    """The misfit's curvature, lumped into a 4 x 4 matrix at each node, plus that of the bending energy."""

    def __init__(self, slopes: list[Array], nodes: Grid, stiffness_mm: float) -> None:
        xp = backend.namespace(slopes[0])
        lumps = [abs(cubic_matrix(*sizes).T) for sizes in zip(nodes.shape, slopes[0].shape, strict=True)]
        lumps = [lump / lump.sum(axis=0) for lump in lumps]
        rows = (xp.stack([(a.conj() * b).real for b in slopes]) for a in slopes)
        self._blocks = np.stack([backend.to_host(apply_along_axes(lumps, row)) for row in rows])
        typical = np.einsum("ii...", self._blocks[:3, :3]).mean() / 3
        self._stiffness = np.float32(typical * stiffness_mm**4) * MODE_STIFFNESS.reshape(-1, 1, 1, 1, 1)
        # Keeps a step small where nothing else does, as in the air.
        self._blocks += (0.02 * typical * np.eye(4, dtype=np.float32))[..., None, None, None]
        differences = [np.diff(np.eye(n), axis=0) / size for n, size in zip(nodes.shape, nodes.voxel_mm, strict=True)]
        self._curvatures = [(difference.T @ difference).astype(np.float32) for difference in differences]
        centre = sum(2 / size**2 for size in nodes.voxel_mm) ** 2
        diagonal = np.moveaxis(np.einsum("ii...->...i", self._blocks), -1, 0) + self._stiffness * np.float32(centre)
        self._balance = 1 / np.sqrt(diagonal)

    def solve(self, gradient: Array) -> Array:
        def normal(change: Array) -> Array:
            change = change * self._balance
            return (np.einsum("ij...,mj...->mi...", self._blocks, change) + self.bending(change)) * self._balance

        return self._balance * conjugate_gradient(normal, self._balance * gradient, 12)

    def bending(self, modes: Array) -> Array:
        for _ in range(2):
            modes = sum(apply_along_axis(matrix, modes, axis) for axis, matrix in enumerate(self._curvatures, 2))
        return self._stiffness * modes
