"""Each beat's depth of breath, a coarse image and its motion, fitted in turn.

Smooth fields cannot imitate a beat's own aliasing. Images of each depth could, and would confirm any first guess.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.binning import cluster
from nrmc_core.motion.model import MotionModel, mixed_modes
from nrmc_core.motion.refinement import refine
from nrmc_core.motion.self_navigation.beat_sums import BeatSums
from nrmc_core.runtime import backend

STATES = 7
"""The states of the fit. It is a judgement: a usual breath then moves under 2 mm within each, a third of a voxel."""
NODE_SPACING_MM = 18.0
"""The spacing of the splines' nodes. It is a judgement that scales that of refinement with the coarser voxels."""
STIFFNESS_MM = 12.0
"""The length over which the fields resist bending. It is a judgement, close to refinement's at its stiffest."""
LONGEST_STEP = 1.5
"""The longest step of a beat's depth, in standard deviations. It is a judgement of how far the linearisation holds."""
DIFFERENCE_STEP = 0.1
"""The step of the central difference by the depth, in the same unit: about half a millimetre."""


@dataclass(frozen=True)
class DepthFit:
    """Rows are the beats in use. The image is at their mean depth, from where the fields are shortest."""

    beats: IntArray
    """[row] indices in the scan, rising."""
    depths: RealArray
    """[row] of any sign, with a spread of about 1."""
    image: ComplexArray
    nodes: Grid
    modes: RealArray
    """As a `MotionModel` has them, for the two `powers`."""

    @staticmethod
    def at_rest(beats: IntArray, depths: RealArray, image: ComplexArray, grid: Grid) -> "DepthFit":
        nodes = grid.coarsened(NODE_SPACING_MM)
        return DepthFit(beats, depths, image, nodes, np.zeros((2, 4, *nodes.shape), np.float32))

    def powers(self, depths: RealArray) -> RealArray:
        """Return the amplitudes [depth, 2] of the modes: each depth, and the part of its square that is orthogonal to
        it.
        """
        return np.column_stack([depths, depths**2 - depths * np.mean(self.depths**3) - 1]).astype(np.float32)

    def deformation(self, depth: float) -> Deformation:
        return mixed_modes(self.powers(np.array([depth]))[0], self.modes)

    @cached_property
    def states(self) -> list[State]:
        labels = cluster(self.depths[:, None], STATES)
        groups = (labels == label for label in range(labels.max() + 1))
        return [
            State(self.beats[rows], np.zeros((rows.sum(), 3)), self.deformation(self.depths[rows].mean()))
            for rows in groups
        ]

    def with_refined_motion(self, problem: Problem, steps: int) -> "DepthFit":
        """Improve the image and the modes for these depths, by so many `steps` of refinement."""
        amplitudes = np.zeros((self.beats.max() + 1, 2), np.float32)
        amplitudes[self.beats] = self.powers(self.depths)
        motion, image = MotionModel(amplitudes, self.nodes, self.modes), problem.model.upsample(self.image)
        *_, (motion, image) = refine(problem, self.states, motion, image, STIFFNESS_MM, steps)
        return replace(self, image=image, modes=backend.to_host(motion.modes))

    def depth_step(self, problem: Problem) -> tuple[RealArray, RealArray, RealArray]:
        """Take one Gauss-Newton step for each beat's depth, `Re<s, y - A x> / <s, s>`, with s the derivative of A x.

        Returns three arrays [row]: the new depths, their evidence `<s, s>`, and the share of each beat's signal that is
        still unexplained. Each beat's gain and phase are projected out.
        """
        depths, (evidence, errors, energies) = self.depths.copy(), np.zeros((3, len(self.beats)))
        for state in self.states:
            rows, samples = np.searchsorted(self.beats, state.beats), problem.data.samples(state)
            sense, data = problem.model.equation(samples, state)
            depth, sums = self.depths[rows].mean(), BeatSums(np.searchsorted(state.beats, samples.beats), len(rows))
            shallower, deeper = (
                sense.forward(problem.model.deform(self.deformation(depth + change)).forward(self.image))
                for change in (-DIFFERENCE_STEP, DIFFERENCE_STEP)
            )
            predicted = (deeper + shallower) / 2
            slope, left = (
                sums.without((deeper - shallower) / (2 * DIFFERENCE_STEP), predicted),
                sums.without(data, predicted),
            )
            evidence[rows], energies[rows] = sums.product(slope, slope).real, sums.product(data, data).real
            steps = (sums.product(slope, left).real / evidence[rows].clip(1e-30)).clip(-LONGEST_STEP, LONGEST_STEP)
            depths[rows], errors[rows] = depth + steps, sums.product(left, left).real - steps**2 * evidence[rows]
        return depths, evidence, np.sqrt(errors.clip(0) / energies.clip(1e-30))
