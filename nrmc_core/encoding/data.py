"""The calibrated imaging data on one grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.calibration.density import density_weights
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.data.thinning import thinned_by_density
from nrmc_core.encoding.state import State
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Place
from nrmc_core.runtime.threads import parallel_values

LONGEST_BEAT = 96
"""In readouts. A scan without heartbeats is one longer beat."""


@dataclass(frozen=True)
class Samples:
    """The samples of several heartbeats, in the order in which one operator predicts them. Arrays are NumPy's.

    Attributes:
        readouts: In virtual coils, before their translations are undone, and perhaps
            only the centre of k-space or some of the readouts.
        beats: [sample] the index of each one's heartbeat in the scan.
        weights: [sample] density weights. The operator's output, like the data that it fits, carries their root.
        grid: The operator's, which is coarser than the scan's while the motion is fitted.
    """

    readouts: Readouts
    beats: IntArray
    weights: RealArray
    grid: Grid


@dataclass(frozen=True)
class ImagingData:
    grid: Grid
    readouts: Mapping[int, Readouts]
    """By heartbeat, in virtual coils."""
    weights: Mapping[int, RealArray]
    """By heartbeat: [sample] density weights."""

    @staticmethod
    def density_weighted(
        grid: Grid, readouts: Mapping[int, Readouts], place: Place = backend.to_host, merits: RealArray | None = None
    ) -> "ImagingData":
        """With the weights that suit all of these readouts together. Any `merits` are [beat] of the scan."""
        counts = [part.sample_count for part in readouts.values()]
        trajectory = place(np.concatenate([part.cycles_per_voxel(grid) for part in readouts.values()]))
        by_sample = None if merits is None else place(np.repeat(merits[list(readouts)].astype(np.float32), counts))
        weights = backend.to_host(density_weights(grid.shape, trajectory, by_sample))
        by_beat = np.split(weights, np.cumsum(counts)[:-1])
        return ImagingData(grid, readouts, dict(zip(readouts, by_beat, strict=True)))

    @property
    def sample_count(self) -> int:
        return sum(map(len, self.weights.values()))

    def samples(self, state: State) -> Samples:
        readouts = Readouts.join([self.readouts[beat] for beat in state.beats.tolist()])
        weights = [self.weights[beat] for beat in state.beats.tolist()]
        beats = np.repeat(state.beats.astype(np.int32), [len(part) for part in weights])
        return Samples(readouts, beats, np.concatenate(weights), self.grid)

    def resampled_to(self, coarser: Grid, thin: bool = True) -> "ImagingData":
        """The centre of k-space that a coarser grid holds; if `thin`, without samples far beyond its need."""
        keep = parallel_values(lambda part: part.in_kspace_of(coarser, True), self.readouts)
        larger_cells = np.float32(math.prod(self.grid.shape) / math.prod(coarser.shape))
        weights = {beat: each * keep[beat] * larger_cells for beat, each in self.weights.items()}
        if thin:
            weights = thinned_by_density(weights, math.prod(coarser.shape))
            keep = {beat: each > 0 for beat, each in weights.items()}
        return ImagingData(coarser, self.readouts, weights)._selected(keep)

    def split(self, every: int) -> tuple["ImagingData", "ImagingData"]:
        """Most of the readouts, and one in `every` of them."""
        few = {
            beat: np.repeat(_one_in(every, len(part.lengths), beat), part.lengths)
            for beat, part in self.readouts.items()
        }
        return self._selected({beat: ~mask for beat, mask in few.items()}), self._selected(few)

    def _selected(self, keep: Mapping[int, Mask]) -> "ImagingData":
        readouts = {beat: part.select(keep[beat]) for beat, part in self.readouts.items()}
        return replace(self, readouts=readouts, weights={beat: self.weights[beat][keep[beat]] for beat in keep})


def _one_in(every: int, count: int, beat: int) -> Mask:
    """[readout] of a beat. A long one may loop over partitions, and a fixed step would then take whole planes."""
    order = np.arange(count) if count <= LONGEST_BEAT else np.random.default_rng(beat).permutation(count)
    chosen: Mask = (5 * beat + order) % every == 0
    return chosen
