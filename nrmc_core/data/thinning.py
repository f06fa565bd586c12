"""Subsampling and batching, which bound the time and memory that a very large scan takes."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy.optimize import brentq

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.runtime.machine import release_freed_memory

MOST_SAMPLES = 10_000_000
"""The most samples a coil that calibration and the motion fit use. It lies just above the 8 million of the paper's
scan, which is therefore used whole.
"""
MOST_HELD = 16_000_000
"""The samples a coil above which a solve works in batches, and so saves memory at the cost of time. It is a judgement,
at twice the paper's scan.
"""
BATCH_SAMPLES = 2_500_000
"""The samples a coil in one batch. It is a judgement: every batch repeats the image's FFT, while each working copy of a
batch in eight coils takes 160 MB.
"""
WHOLE_CELLS = 6.0
"""The radius of the centre of k-space that is never thinned, in cycles per field of view. It has to hold the samples
from which each beat's gain, and the gradient delays, are found.
"""
PLENTY = 2_000_000
"""The samples a coil up to which a coarse problem is not thinned. It is a judgement of when the saving
is worth having."""
PLENTY_PER_CELL = 8
"""The samples that thinning leaves for each Nyquist cell, on average, if that is more than `PLENTY`. It is a judgement
that equals twofold oversampling along each axis.
"""


def with_fewer_readouts(imaging: Mapping[int, Readouts], grid: Grid) -> dict[int, Readouts]:
    """Thin a scan to about `MOST_SAMPLES`, by keeping a random share of each beat's readouts.

    The other readouts keep only their samples within `WHOLE_CELLS`. The choice is seeded by the beat, and so repeats.
    """
    share = MOST_SAMPLES / max(sum(part.sample_count for part in imaging.values()), 1)

    def thinned(beat: int, part: Readouts) -> Readouts:
        chosen = np.random.default_rng(beat).random(len(part.lengths)) < share
        return part.select(np.repeat(chosen, part.lengths) | part.near_centre(grid, WHOLE_CELLS))

    return {beat: thinned(beat, part) if share < 1 else part for beat, part in imaging.items()}


def thinned_by_density(weights: Mapping[int, RealArray], voxels: int) -> dict[int, RealArray]:
    """Thin the density `weights` [sample] of each beat by importance sampling, for an image of so many `voxels`.

    A sample whose weight w is below a threshold t is kept with the probability w / t, and then has the weight t; one
    that is dropped has the weight 0. That keeps the expected weight everywhere. The noise of a density-weighted image
    comes from its sparsest samples, which all stay, so it grows little.
    """
    most = max(PLENTY, PLENTY_PER_CELL * voxels * np.pi / 6)
    if (count := sum(map(np.count_nonzero, weights.values()))) <= most:
        return dict(weights)
    least = _weight_threshold(np.concatenate([each[::17] for each in weights.values()]), most / count)

    def thinned(beat: int, given: RealArray) -> RealArray:
        start = np.random.default_rng(beat).random()
        counts = np.floor(start + np.cumsum(np.minimum(given / least, 1), dtype=float))
        kept: Mask = np.diff(counts, prepend=0) > 0
        return np.maximum(given, least) * kept

    return {beat: thinned(beat, each) for beat, each in weights.items()}


def _weight_threshold(weights: RealArray, share: float) -> np.float32:
    """Return the t at which the probabilities `min(w / t, 1)` of the nonzero `weights` have a mean of `share`."""
    weights = weights[weights > 0].astype(float)

    def excess(threshold: float) -> float:
        return float(np.minimum(weights / threshold, 1).mean() - share)

    return np.float32(brentq(excess, weights.min(), 2 * weights.max() / share, xtol=1e-30, rtol=1e-3))


def batches(counts: IntArray) -> Iterator[IntArray]:
    """Split the indices of `counts` into consecutive runs, each with at most about `BATCH_SAMPLES` samples in all."""
    parts = max(-(-int(counts.sum()) // BATCH_SAMPLES), 1)
    labels = (np.cumsum(counts) - counts) * parts // max(int(counts.sum()), 1)
    return (np.flatnonzero(labels == label) for label in np.unique(labels))


def release_memory_if_large(readouts: Iterable[Readouts]) -> None:
    """Give freed memory back to the system, if these `readouts` are so many that their old copies would matter."""
    if sum(part.sample_count for part in readouts) > MOST_SAMPLES:
        release_freed_memory()
