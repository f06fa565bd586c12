"""Joint estimation of the motion model and a coarse image from the imaging data, on one grid.

L-BFGS minimises `sum_j |A_j(u) x - y_j|^2 / 2 + alpha TV(x) + beta |laplacian(u)|^2 / 2` over the image x and the modes
u.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.state import State
from nrmc_core.motion.model import GAIN_MM, MotionModel, gradient_by_modes, mixed_modes
from nrmc_core.operators.resample import cubic_matrix, spatial_derivatives
from nrmc_core.operators.separable import apply_along_axes, apply_along_axis
from nrmc_core.runtime import backend
from nrmc_core.solvers import conjugate_gradient
from nrmc_core.solvers.lbfgs import Point, lbfgs
from nrmc_core.solvers.regularisers import total_variation, typical_peak

IMAGE_STEP = 0.7
"""The preconditioner of the image: about the inverse of the normal operator's norm."""
TOTAL_VARIATION_WEIGHT = 0.004
"""The weight alpha, relative to the image's typical peak. Streaks raise the total variation, so it keeps the image from
explaining a wrong field by streaks. It is a judgement."""
SMALLEST_EDGE = 0.03
"""The step, relative to that peak, below which the total variation's corner is rounded. It is a judgement of about the
noise."""
LATER_STIFFNESS = 10
"""The factor on beta for all modes but the first. It is a judgement: they move tissue about a third as far, and beta
goes with the inverse square of that."""


def refine(
    problem: Problem,
    states: list[State],
    motion: MotionModel,
    image: ComplexArray,
    stiffness_mm: float,
    steps: int,
) -> Iterator[tuple[MotionModel, ComplexArray]]:
    """Descend on the modes and the image at once, and yield both after each step. The modes stay on the image's device.

    Solving for each in turn is much slower, since the image takes up errors in the motion. Bending on the scale of
    `stiffness_mm` costs as much as misplacing a typical edge.
    """
    equations = problem.undeformed_equations(states)
    hessian = _GaussNewtonHessian(image, problem.grid, motion, stiffness_mm)
    peak = typical_peak(image)
    amplitudes = backend.to_device_of(image, np.array([motion.mean_amplitudes(state.beats) for state in states]))

    def evaluate(point: Point) -> tuple[float, Point]:
        image, modes = point
        deformations = (mixed_modes(of_state, modes) for of_state in amplitudes)
        gradient = problem.model.gradient(image, zip(equations, deformations, strict=True))
        variation, variation_gradient = total_variation(image, SMALLEST_EDGE * peak)
        bending_gradient = hessian.bending(modes)
        return float(
            gradient.misfit + TOTAL_VARIATION_WEIGHT * peak * variation + backend.dot(modes, bending_gradient) / 2
        ), [
            gradient.image + TOTAL_VARIATION_WEIGHT * peak * variation_gradient,
            gradient_by_modes(amplitudes, gradient.deformations) + bending_gradient,
        ]

    def precondition(gradient: Point) -> Point:
        return [IMAGE_STEP * gradient[0], hessian.solve(gradient[1])]

    for better, modes in lbfgs(evaluate, [image, backend.to_device_of(image, motion.modes)], precondition, steps):
        yield replace(motion, modes=modes), better


class _GaussNewtonHessian:
    """The modes' preconditioner: the misfit's Hessian, lumped into a 4 x 4 matrix at each node, plus the bending's."""

    def __init__(self, image: ComplexArray, grid: Grid, motion: MotionModel, stiffness_mm: float) -> None:
        xp, nodes = backend.namespace(image), motion.nodes
        # The change in the image for a unit of each of a mode's four components.
        slopes = [*spatial_derivatives(image, grid.fov_mm), image / GAIN_MM]
        to_nodes = [abs(cubic_matrix(*sizes).T) for sizes in zip(nodes.shape, grid.shape, strict=True)]
        to_nodes = [matrix / matrix.sum(axis=0) for matrix in to_nodes]
        rows = (xp.stack([(a.conj() * b).real for b in slopes]) for a in slopes)
        blocks = np.stack([backend.to_host(apply_along_axes(to_nodes, row)) for row in rows])
        typical = np.einsum("ii...", blocks[:3, :3]).mean() / 3
        by_mode = np.array([1] + [LATER_STIFFNESS] * (len(motion.modes) - 1), np.float32)
        stiffness = np.float32(typical * stiffness_mm**4) * by_mode.reshape(-1, 1, 1, 1, 1)
        # Keeps a step small where nothing else does, as in the air.
        blocks += (0.02 * typical * np.eye(4, dtype=np.float32))[..., None, None, None]
        differences = [np.diff(np.eye(n), axis=0) / size for n, size in zip(nodes.shape, nodes.voxel_mm, strict=True)]
        self._laplacians = [(difference.T @ difference).astype(np.float32) for difference in differences]
        centre = sum(2 / size**2 for size in nodes.voxel_mm) ** 2
        diagonal = np.moveaxis(np.einsum("ii...->...i", blocks), -1, 0) + stiffness * np.float32(centre)
        self._blocks, self._stiffness, self._jacobi_scale = (
            backend.to_device_of(image, array) for array in (blocks, stiffness, 1 / np.sqrt(diagonal))
        )

    def solve(self, gradient: RealArray) -> RealArray:
        """Apply the inverse to a `gradient` [mode, 4, slice, phase, read], by Jacobi-scaled conjugate gradients."""
        scale = self._jacobi_scale

        def scaled_hessian(change: RealArray) -> RealArray:
            change = change * scale
            by_misfit: RealArray = backend.namespace(change).einsum("ij...,mj...->mi...", self._blocks, change)
            return (by_misfit + self.bending(change)) * scale

        return scale * conjugate_gradient(scaled_hessian, scale * gradient, 12)

    def bending(self, modes: RealArray) -> RealArray:
        """Return the bending energy's gradient, `beta laplacian(laplacian(u))`."""
        for _ in range(2):
            first, *others = (apply_along_axis(matrix, modes, axis) for axis, matrix in enumerate(self._laplacians, 2))
            modes = sum(others, first)
        return self._stiffness * modes
