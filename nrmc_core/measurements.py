"""The calibrated imaging data on one grid, and the stacked nonrigid-SENSE problem that they pose."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import Array
from nrmc_core.calibration.coil_maps import maps_on
from nrmc_core.calibration.density import density_weights
from nrmc_core.operators import LinearOperator, Multiply, Sense, Warp, stack
from nrmc_core.operators.resample import resample, resample_smooth
from nrmc_core.scan import Grid, Readouts
from nrmc_core.settings import Settings
from nrmc_core.solvers import fista, wavelet_l1

CURVATURE = 1.6
"""Density weights and unit coil maps put the normal operator's norm near this."""


@dataclass(frozen=True)
class State:
    """Heartbeats that share one shape of the body."""

    beats: Array
    """[member] indices of heartbeats."""
    shifts_mm: Array
    """[member, 3] the translation to undo in each, by a phase ramp."""
    field_mm: Array | None = None
    """[3, slice, phase, read] on any matrix over the field of view: what is left, as a pull field."""
    log_gain: Array | None = None
    """[slice, phase, read] on any matrix: how the brightness of the warped image changes."""


@dataclass(frozen=True)
class Measurements:
    grid: Grid
    readouts: Mapping[int, Readouts]
    """By heartbeat, in virtual coils."""
    weights: Mapping[int, Array]
    """By heartbeat: [sample] density weights of the whole scan."""
    coil_maps: Array
    """On `grid`. The work is done on the device that holds them."""
    settings: Settings

    @staticmethod
    def weighted(grid: Grid, readouts: Mapping[int, Readouts], coil_maps: Array, settings: Settings) -> "Measurements":
        trajectories = [part.cycles_per_voxel(grid) for part in readouts.values()]
        weights = density_weights(grid.shape, np.concatenate(trajectories))
        by_beat = np.split(weights, np.cumsum([len(part) for part in trajectories])[:-1])
        return Measurements(grid, readouts, dict(zip(readouts, by_beat, strict=True)), coil_maps, settings)

    def coarsened(self, voxel_mm: float) -> "Measurements":
        """The centre of k-space, on a coarser grid."""
        grid = self.grid.coarsened(voxel_mm)
        if grid == self.grid:
            return self
        centre = self._selected({beat: part.reach(grid, ball=True) for beat, part in self.readouts.items()})
        larger_cells = np.float32(math.prod(self.grid.shape) / math.prod(grid.shape))
        weights = {beat: weights * larger_cells for beat, weights in centre.weights.items()}
        return replace(centre, grid=grid, weights=weights, coil_maps=maps_on(self.coil_maps, grid.shape))

    def split(self, every: int) -> tuple["Measurements", "Measurements"]:
        """Most of the readouts, and one in `every` of them."""
        few = {
            beat: np.repeat((5 * beat + np.arange(len(part.lengths))) % every == 0, part.lengths)
            for beat, part in self.readouts.items()
        }
        return self._selected({beat: ~mask for beat, mask in few.items()}), self._selected(few)

    def _selected(self, keep: Mapping[int, Array]) -> "Measurements":
        readouts = {beat: part.select(keep[beat]) for beat, part in self.readouts.items()}
        return replace(self, readouts=readouts, weights={beat: self.weights[beat][keep[beat]] for beat in keep})

    def carried_over(self, image: Array) -> Array:
        """An image solved on another grid, on this one. A voxel's value is its share of the signal."""
        image = backend.beside(self.coil_maps, image)
        return resample(image, self.grid.shape) * np.float32(image.size / math.prod(self.grid.shape))

    def term(self, state: State) -> tuple[LinearOperator, Array]:
        """The density-weighted SENSE operator of one state, without its warp, and its weighted data."""
        members = zip(state.beats, state.shifts_mm, strict=True)
        readouts = Readouts.join([self.readouts[beat].moved_back(shift) for beat, shift in members])
        weights = np.concatenate([self.weights[beat] for beat in state.beats])
        trajectory, weights, data = (
            backend.beside(self.coil_maps, array)
            for array in (readouts.cycles_per_voxel(self.grid), weights, readouts.data * np.sqrt(weights))
        )
        return Sense(self.coil_maps, trajectory, weights, self.settings.tolerance), data

    def motion(self, state: State) -> LinearOperator:
        """From the image at end-expiration to the image in a state that has a field."""
        voxels = state.field_mm / self.grid.voxel_mm.astype(np.float32)[:, None, None, None]
        warp = Warp(self._on_grid(voxels), self.settings.tolerance)
        if state.log_gain is None:
            return warp
        return Multiply(backend.namespace(self.coil_maps).exp(self._on_grid(state.log_gain))) @ warp

    def _on_grid(self, smooth: Array) -> Array:
        return resample_smooth(backend.beside(self.coil_maps, smooth), self.grid.shape)

    def problem(self, states: Sequence[State]) -> tuple[LinearOperator, Array]:
        """The stacked nonrigid-SENSE model and its data."""
        models, data = [], []
        for state in states:
            sense, samples = self.term(state)
            models.append(sense if state.field_mm is None else sense @ self.motion(state))
            data.append(samples.T)
        return stack(models), backend.namespace(self.coil_maps).concatenate(data).T

    def solve(
        self,
        states: Sequence[State],
        iterations: int,
        initial: Array | None = None,
        on_step: Callable[[float], None] | None = None,
    ) -> Array:
        """Wavelet-FISTA for the image that the states' fields pull from."""
        prox = wavelet_l1(self.settings.wavelet_weight, self.settings.wavelet_shifts)
        problem = list(self.problem(states))  # popped, so that the solver can free the data once it has used them
        return fista(problem[0], problem.pop(), prox, iterations, initial=initial, curvature=CURVATURE, on_step=on_step)
