"""Self-gating: a first signal of the breathing, from how each beat's readouts differ from the scan's mean image.

The body is cut into overlapping patches p. With A_b the SENSE operator of beat b and x the mean image, the beat's
residual y_b - A_b x is projected on A_b (p grad x), which is what a small shift of that patch would change. The largest
principal component of these projections, within the band of breathing, is the self-gating signal.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.correction import no_motion
from nrmc_core.motion.self_navigation.beat_sums import BeatSums
from nrmc_core.motion.self_navigation.time_courses import in_breathing_band, principal_courses, standardised
from nrmc_core.operators.resample import spatial_derivatives
from nrmc_core.runtime import backend
from nrmc_core.solvers import conjugate_gradient

PATCHES = 3
"""Along each axis. So many let the chest wall, the heart and the back move apart."""
ITERATIONS = 8
"""Conjugate-gradient steps for the mean image. Its k-space is oversampled and density-weighted, so few suffice."""
FAINT = 0.1
"""A beat with under this share of a good beat's evidence misses the centre of k-space, and shows no shift."""
REACH_S = 0.5
"""A beat with faint evidence can be placed by a neighbour within so long: an eighth of a usual breath."""
BREATH_S = 6.0
"""The length of a slow breath."""


@dataclass(frozen=True)
class SelfGating:
    times_s: RealArray
    """[beat] amid its imaging readouts."""
    shifts: RealArray
    """[beat, patch and axis] how far a shift of each patch of the body would explain it, in the unit of the data."""
    evidence: RealArray
    """[beat] how much such shifts would change its readouts."""
    image: ComplexArray
    centre_signals: RealArray | None
    """[beat, signal] the patterns at the centre of k-space, if that is sampled well enough."""

    @staticmethod
    def of(problem: Problem, times_s: RealArray, centre_signals: RealArray | None) -> "SelfGating":
        """Measure it in a `problem` so coarse that its k-space is oversampled."""
        beats = np.array(list(problem.data.readouts))
        state = no_motion(beats).states[0]
        samples = problem.data.samples(state)
        sense, data = problem.model.equation(samples, state)
        image = conjugate_gradient(sense.normal, sense.adjoint(data), ITERATIONS)
        sums, predicted = BeatSums(np.searchsorted(beats, samples.beats), len(beats)), sense.forward(image)
        left, shifts, evidence = sums.without(data, predicted), [], np.zeros(len(beats))
        slopes = spatial_derivatives(image, problem.grid.fov_mm)
        for z, y, x in product(*map(_patches, problem.grid.shape)):
            patch = backend.to_device_of(image, z[:, None, None] * y[:, None] * x)
            for change in (sense.forward(patch * slope) for slope in slopes):
                energies = sums.product(change, change).real
                shifts.append(sums.product(change, left).real / np.sqrt(energies.mean() or 1))
                evidence += energies
        return SelfGating(times_s, np.transpose(shifts), evidence, image, centre_signals)

    @cached_property
    def seen(self) -> Mask:
        """[beat] whether its readouts come near enough to the centre of k-space to show a shift."""
        return self.evidence > FAINT * np.quantile(self.evidence, 0.9)

    @property
    def sees_a_breath(self) -> bool:
        return bool(self.seen.mean() * np.ptp(self.times_s) >= BREATH_S)

    @cached_property
    def blind_share(self) -> float:
        """The share of the beats for which neither they nor their neighbours are `seen`."""
        seen_s = self.times_s[self.seen]
        before, after = (np.searchsorted(seen_s, self.times_s + reach_s) for reach_s in (-REACH_S, REACH_S))
        return float(np.mean(before == after))

    @cached_property
    def _breathing(self) -> RealArray:
        return in_breathing_band(self.shifts, self.times_s)

    @cached_property
    def signal(self) -> RealArray:
        """[beat] the largest motion at the pace of breathing, with a mean of 0, a spread of 1 and either sign."""
        return standardised(np.linalg.svd(self._breathing, full_matrices=False)[0][:, 0])

    def best_mixture(self, signals: RealArray) -> tuple[RealArray, float]:
        """[beat] the mixture of `signals` [beat, signal] that is most like the shifts, and how much of them it shows.

        That share is 1 for the self-gating signal itself.
        """
        courses = principal_courses(signals, signals.shape[1])
        if not courses.size:
            return np.zeros(len(signals)), 0.0
        mixings, sizes, _ = np.linalg.svd(courses.T @ self._breathing, full_matrices=False)
        return standardised(courses @ mixings[:, 0]), float(sizes[0] / (np.linalg.norm(self._breathing, 2) or 1)) ** 2


def _patches(voxels: int) -> RealArray:
    """[patch, voxel] triangular windows along one axis, which overlap and sum to 1."""
    count = min(PATCHES, voxels)
    centres = (np.arange(count) + 0.5) * voxels / count - 0.5
    return np.array([np.interp(np.arange(voxels), centres, one) for one in np.eye(count)], np.float32)
