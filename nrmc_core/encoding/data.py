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

LONGEST_BEAT = 96
"""The most readouts that a heartbeat is taken to have: half a second of them at a repetition time of 5 ms. A scan
without heartbeats is one longer beat."""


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
    """The whitened and compressed readouts within the k-space of `grid`, with their density compensation."""

    grid: Grid
    readouts: Mapping[int, Readouts]
    """By heartbeat, in virtual coils."""
    weights: Mapping[int, RealArray]
    """By heartbeat: [sample] density weights."""

    @staticmethod
    def density_weighted(
        grid: Grid, readouts: Mapping[int, Readouts], place: Place = backend.to_host, merits: RealArray | None = None
    ) -> "ImagingData":
        """Compute the Pipe-Menon weights of all these readouts together. Where samples crowd, they share the weight in
        proportion to any `merits` [beat of the scan].
        """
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
        """Join the readouts of one state's beats."""
        readouts = Readouts.join([self.readouts[beat] for beat in state.beats.tolist()])
        weights = [self.weights[beat] for beat in state.beats.tolist()]
        beats = np.repeat(state.beats.astype(np.int32), [len(part) for part in weights])
        return Samples(readouts, beats, np.concatenate(weights), self.grid)

    def resampled_to(self, coarser: Grid, thin: bool = True) -> "ImagingData":
        """Keep the centre of k-space that a `coarser` grid holds. With `thin`, samples are dropped where they lie far
        closer than that grid needs.
        """
        keep = {beat: part.in_kspace_of(coarser, ellipsoid=True) for beat, part in self.readouts.items()}
        larger_cells = np.float32(math.prod(self.grid.shape) / math.prod(coarser.shape))
        weights = {beat: each * keep[beat] * larger_cells for beat, each in self.weights.items()}
        if thin:
            weights = thinned_by_density(weights, math.prod(coarser.shape))
            keep = {beat: each > 0 for beat, each in weights.items()}
        return ImagingData(coarser, self.readouts, weights)._selected(keep)

    def split(self, every: int) -> tuple["ImagingData", "ImagingData"]:
        """Return the readouts to fit, and the one in `every` of them that is held out."""
        few = {
            beat: np.repeat(_one_in(every, len(part.lengths), beat), part.lengths)
            for beat, part in self.readouts.items()
        }
        return self._selected({beat: ~mask for beat, mask in few.items()}), self._selected(few)

    def _selected(self, keep: Mapping[int, Mask]) -> "ImagingData":
        readouts = {beat: part.select(keep[beat]) for beat, part in self.readouts.items()}
        return replace(self, readouts=readouts, weights={beat: self.weights[beat][keep[beat]] for beat in keep})


def _one_in(every: int, count: int, beat: int) -> Mask:
    """Return a mask [readout] of one in `every` of a beat's readouts, at an offset that changes from beat to beat.

    A long beat may loop over partitions. A fixed step would then take whole planes, so its choice is random.
    """
    order = np.arange(count) if count <= LONGEST_BEAT else np.random.default_rng(beat).permutation(count)
    chosen: Mask = (5 * beat + order) % every == 0
    return chosen
