"""The calibrated imaging data on one grid, and the stacked nonrigid-SENSE problem that they pose."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nrmc_core import backend
from nrmc_core.calibration.coil_maps import maps_on
from nrmc_core.calibration.density import density_weights
from nrmc_core.operators import LinearOperator, Sense, Warp, stack
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.scan import Array, Grid, Readouts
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
        keep = {beat: part.reach(grid, ball=True) for beat, part in self.readouts.items()}
        larger_cells = np.float32(math.prod(self.grid.shape) / math.prod(grid.shape))
        return Measurements(
            grid,
            {beat: part.select(keep[beat]) for beat, part in self.readouts.items()},
            {beat: weights[keep[beat]] * larger_cells for beat, weights in self.weights.items()},
            maps_on(self.coil_maps, grid.shape),
            self.settings,
        )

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

    def warp(self, field_mm: Array) -> LinearOperator:
        voxels = field_mm / self.grid.voxel_mm.astype(np.float32)[:, None, None, None]
        return Warp(resample_smooth(backend.beside(self.coil_maps, voxels), self.grid.shape), self.settings.tolerance)

    def problem(self, states: Sequence[State]) -> tuple[LinearOperator, Array]:
        """The stacked nonrigid-SENSE model and its data."""
        models, data = [], []
        for state in states:
            sense, samples = self.term(state)
            models.append(sense if state.field_mm is None else sense @ self.warp(state.field_mm))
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
        return fista(*self.problem(states), prox, iterations, initial=initial, curvature=CURVATURE, on_step=on_step)
