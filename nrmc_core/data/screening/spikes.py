"""Readouts with a spike: a sample far brighter than its place in k-space allows.

Brightness alone proves nothing. The centre is bright, flat edges throw bright ridges across k-space, and the first
readouts after a pause are brighter than the rest. So a sample is judged against other readouts and its own neighbours.
Spikes pass in the beats before the centre of k-space is first reached. The limits were set on simulated spikes.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.data.scan import Grid, Readouts

CENTRE_CYCLES = 4.0
"""The radius, in cycles per field of view, within which the echo's peak may lie. It is a judgement of how far gradient
delays and the object's phase move that peak.
"""
_OUTER_FACTOR = 10.0
"""Outside the centre, a sample is suspect above this multiple of the median peak at its radius. It is a judgement:
above the spread of anatomy and noise among readouts, and as low as that allows, since weaker spikes pass.
"""
_CENTRE_FACTOR = 5.0
"""A sample above this multiple of the usual peak at the centre is a spike wherever it lies. It is a judgement, above
the brightening of the first readouts after a pause.
"""
_SHELLS = 20
"""The shells into which k-space is split: the centre, and then two for each doubling of the radius. The last begins at
2048 cycles, beyond any matrix.
"""
_INNER_RADII = CENTRE_CYCLES * 2 ** (np.arange(_SHELLS - 1) / 2)
_NEIGHBOUR_SAMPLES = 8
"""The samples on each side that one is compared with. Their median ignores a spike of up to three more samples."""
_NEIGHBOUR_READOUTS = 3
"""The readouts on each side whose echoes one is compared with. Their median ignores one spiked neighbour."""
_FEWEST_READOUTS = 5
"""The readouts that must cross a shell before it has a limit. The median of five ignores two spiked ones."""
_REMEMBERED_READOUTS = 256
"""The recent readouts that set the limits. It is a judgement: many beats' worth, and yet few enough to follow a scan
that moves through k-space.
"""


def radii_cycles(readouts: Readouts, grid: Grid) -> RealArray:
    """Return each sample's distance [sample] from the centre of k-space, in cycles per field of view."""
    return np.sqrt(np.square(readouts.trajectory_per_mm) @ np.square(grid.fov_mm, dtype=np.float32))


class _Profile(NamedTuple):
    peaks: RealArray
    """[readout, shell] the largest amplitude; -1 where the readout has no sample."""
    closest: RealArray
    """[readout] each readout's least distance from the centre, in cycles per field of view."""


class SpikeFinder:
    """Finds spikes in successive blocks of one kind, imaging or iNAV, by comparison with the recent readouts."""

    def __init__(self, grid: Grid, first_blocks: Sequence[Readouts]) -> None:
        """`first_blocks` are known ahead, so that even the first readout has others to be compared with."""
        self._grid = grid
        self._recent = deque(self._measure(block)[0] for block in first_blocks)
        self._known_ahead = len(first_blocks)
        self._echo = np.inf
        """The amplitude at the centre of k-space, once a readout has been there."""
        self._centre, self._closest = np.inf, np.inf
        self._limits: RealArray | None = None

    def spiked(self, block: Readouts) -> Mask:
        """Return a mask [readout] of the readouts that hold a spike."""
        profile, amplitudes, shells = self._measure(block)
        self._remember(profile)
        if self._limits is None:
            self._limits = self._shell_limits()
        centre, limits = self._centre, self._limits

        spiked = np.zeros(len(block.lengths), bool)
        starts = block.first_samples
        for readout in np.flatnonzero((profile.peaks > limits).any(axis=1)).tolist():
            own = slice(starts[readout], starts[readout] + block.lengths[readout])
            level = max(centre, _median_around(profile.peaks[:, 0], readout, _NEIGHBOUR_READOUTS))
            spiked[readout] = _has_spike(amplitudes[own], shells[own], limits, level)
        return spiked

    def _shell_limits(self) -> RealArray:
        """Return the amplitude [shell] above which a readout is examined sample by sample."""
        peaks, closest = map(np.concatenate, zip(*self._recent, strict=True))
        # A stack whose partitions are the outer loop leaves the centre for good, and then the last word on it stands.
        if closest.min() < self._closest + 0.5:
            self._closest = min(self._closest, closest.min())
            # Only readouts that come equally close can vouch for the centre. In a Cartesian scan there are none.
            self._centre = _median_peaks(peaks[closest < closest.min() + 0.5, :1])[0]
            if closest.min() < 0.75 or np.isfinite(self._centre):
                self._echo = min(self._centre, peaks[:, 0].max())
        # No ridge is brighter than this, unless its object is under a third of the field of view thick.
        ridges = self._echo / _INNER_RADII
        return np.concatenate(
            [[_CENTRE_FACTOR * self._centre], np.maximum(_OUTER_FACTOR * _median_peaks(peaks)[1:], ridges)]
        )

    def _measure(self, block: Readouts) -> tuple[_Profile, RealArray, IntArray]:
        """Return the block's profile, each sample's amplitude in its brightest coil, and each sample's shell."""
        amplitudes, radii = np.abs(block.data).max(axis=0), radii_cycles(block, self._grid)
        shells = np.minimum(1 + 2 * np.log2(np.maximum(radii / CENTRE_CYCLES, 0.6)), _SHELLS - 1).astype(int)
        count = len(block.lengths)
        peaks = np.full(count * _SHELLS, -1, np.float32)
        np.maximum.at(peaks, np.repeat(np.arange(count) * _SHELLS, block.lengths) + shells, amplitudes)
        closest = np.minimum.reduceat(radii, block.first_samples)
        return _Profile(peaks.reshape(count, _SHELLS).astype(float), closest), amplitudes.astype(float), shells

    def _remember(self, profile: _Profile) -> None:
        if self._known_ahead:
            self._known_ahead -= 1
            return
        self._recent.append(profile)
        self._limits = None
        while sum(len(each.closest) for each in self._recent) - len(self._recent[0].closest) >= _REMEMBERED_READOUTS:
            self._recent.popleft()


def _median_peaks(peaks: RealArray) -> RealArray:
    """Return the median peak [shell] of the readouts that cross each shell, or infinity where too few do."""
    counts = (peaks > 0).sum(axis=0)
    medians = np.sort(peaks, axis=0)[-1 - counts // 2, np.arange(peaks.shape[1])]
    return np.where(counts >= _FEWEST_READOUTS, medians, np.inf)


def _has_spike(amplitudes: RealArray, shells: IntArray, limits: RealArray, centre_level: float) -> bool:
    """Tell whether one readout has a sample that far exceeds the echo, or a suspect one outside the centre.

    A suspect sample counts only if it rivals the echo or stands far above its neighbours along the readout.
    """
    if amplitudes.max() > _CENTRE_FACTOR * centre_level:
        return True
    return any(
        amplitudes[sample] > min(centre_level / 2, _OUTER_FACTOR * _median_around(amplitudes, sample))
        for sample in np.flatnonzero((amplitudes > limits[shells]) & (shells > 0)).tolist()
    )


def _median_around(values: RealArray, index: int, reach: int = _NEIGHBOUR_SAMPLES) -> float:
    """The larger of the medians on either side, so that a slope or a step does not look like a peak."""
    sides = values[max(index - reach, 0) : index], values[index + 1 : index + 1 + reach]
    return max((float(np.median(side)) for side in sides if len(side)), default=0.0)
