"""A low-rank model of breathing: a few smooth modes, weighted for each heartbeat by how far its breath had gone.

Every state draws on the same modes, so all of the data count as evidence for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.amplitudes import mode_amplitudes
from nrmc_core.motion.jacobian import jacobian_determinant
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.runtime import backend

GAIN_MM = 20.0
"""The displacement that counts as much as a change of 1 in the log gain, so that one stiffness serves both. It is a
judgement of about a deep breath."""
SMALLEST_JACOBIAN = 0.1
"""A field is smoothed where its Jacobian determinant is below this. It is a judgement that leaves a margin to folding,
at 0, between the points that are checked."""


def mixed_modes(amplitudes: RealArray, modes: RealArray) -> Deformation:
    """Return `sum_m amplitudes[m] modes[m]`, for `modes` as a `MotionModel` has them. Both lie on one device."""
    motion = backend.namespace(modes).tensordot(amplitudes, modes, 1)
    return Deformation(motion[:3], motion[3] / np.float32(GAIN_MM))


def gradient_by_modes(amplitudes: RealArray, by_deformations: Sequence[RealArray]) -> RealArray:
    """The chain rule through `mixed_modes`, for `amplitudes` [state, mode] and each state's [4, slice, phase, read]."""
    gradient = backend.namespace(amplitudes).zeros((amplitudes.shape[1], *by_deformations[0].shape), np.float32)
    for of_state, by_deformation in zip(amplitudes, by_deformations, strict=True):
        gradient += of_state.reshape(-1, 1, 1, 1, 1) * by_deformation
    gradient[:, 3] /= np.float32(GAIN_MM)
    return gradient


@dataclass(frozen=True)
class MotionModel:
    """The deformation in beat b is `sum_m amplitudes[b, m] modes[m]`."""

    amplitudes: RealArray
    """[beat, mode] orthonormal over the beats in use, and zero on average at end-expiration."""
    nodes: Grid
    modes: RealArray
    """[mode, 4, slice, phase, read] at the nodes of a cubic spline: a backward displacement field in mm, then `GAIN_MM`
    times the log of a gain. Tissue brightens and dims as it moves through the coils' fields and the slab's edge."""

    @staticmethod
    def fitted(breathing: Breathing, registration: Registration, node_spacing_mm: float) -> "MotionModel":
        """Fit the first mode, the depth of breath, to the bins' fields by least squares. The others start at zero."""
        amplitudes, nodes = mode_amplitudes(breathing), registration.grid.coarsened(node_spacing_mm)
        bins = breathing.bins[breathing.in_use]
        totals = np.bincount(bins, amplitudes[breathing.in_use, 0])
        shares = totals / (totals**2 / np.bincount(bins)).sum()
        modes = np.zeros((amplitudes.shape[1], 4, *nodes.shape), np.float32)
        modes[0, :3] = resample_smooth(np.tensordot(shares, registration.fields_mm, 1), nodes.shape)
        return MotionModel(amplitudes, nodes, modes)

    def mean_amplitudes(self, beats: IntArray) -> RealArray:
        """[mode] how strongly each mode acts in a state of these beats."""
        mean: RealArray = self.amplitudes[beats].mean(axis=0)
        return mean

    def deformation(self, beats: IntArray) -> Deformation:
        """Return the mean deformation of these `beats`, on the nodes."""
        return mixed_modes(self.mean_amplitudes(beats), self.modes)

    def deforming(self, states: Sequence[State]) -> list[State]:
        """Return the `states`, each with the deformation of its beats."""
        return [replace(state, deformation=self.deformation(state.beats)) for state in states]

    def extended_to(self, breathing: Breathing) -> "MotionModel":
        """Return the model for a trace that has grown. Its modes give the earlier beats the motion that they had.

        End-expiration may have moved with the bins, and the offset that this leaves is dropped.
        """
        amplitudes = mode_amplitudes(breathing)
        known = np.flatnonzero(self.amplitudes.any(axis=1) & amplitudes[: len(self.amplitudes)].any(axis=1))
        design = np.column_stack([amplitudes[known], np.ones(len(known))])
        mixing = np.linalg.lstsq(design, self.amplitudes[known], rcond=None)[0][:-1]
        return MotionModel(amplitudes, self.nodes, np.tensordot(mixing.astype(np.float32), self.modes, 1))

    def unfolded(self, states: list[State]) -> "MotionModel":
        """The model, smoothed wherever a state's field comes near to folding."""
        model, finer = self, Grid(tuple(2 * n for n in self.nodes.shape), self.nodes.fov_mm)
        for _ in range(40):
            fields = (resample_smooth(model.deformation(state.beats).field_mm, finer.shape) for state in states)
            tight = np.min([jacobian_determinant(field, finer) for field in fields], axis=0) < SMALLEST_JACOBIAN
            if not tight.any():
                break
            near = np.clip(
                3 * resample_smooth(ndimage.gaussian_filter(tight.astype(np.float32), 2), self.nodes.shape), 0, 1
            )
            smooth = ndimage.gaussian_filter(model.modes, 1, axes=(2, 3, 4), mode="nearest")
            model = replace(model, modes=model.modes + np.sqrt(near) * (smooth - model.modes))
        return model


@dataclass(frozen=True)
class Fit:
    """How far the fit of the model has come, in a form that outlasts the beats and the bins that it was made with.

    All arrays are on the host, except that `image` and the `refined` modes stay on a GPU while it refines them.
    """

    registered: MotionModel
    """The model of the fields that demons found."""
    refined: MotionModel
    image: ComplexArray
    """The coarse image that was fitted together with `refined`."""
    beats: IntArray
    """The beats that it was last fitted to."""
    beat_steps: int = 0
    """The beats in use, summed over the steps of refinement so far. A step on fewer beats so counts for less."""

    def on_host(self) -> "Fit":
        refined = replace(self.refined, modes=backend.to_host(self.refined.modes))
        return replace(self, refined=refined, image=backend.to_host(self.image))

    def extended_to(self, breathing: Breathing) -> "Fit":
        """The same motion, for a longer trace with bins of its own."""
        registered, refined = (model.extended_to(breathing) for model in (self.registered, self.refined))
        return replace(self, registered=registered, refined=refined)
