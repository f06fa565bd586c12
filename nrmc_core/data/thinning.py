"""Fewer samples, for work that a scan with very many oversamples."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy.optimize import brentq

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.runtime.machine import release_freed_memory

MOST_SAMPLES = 10_000_000
"""Of a coil: enough to calibrate with. The paper's scan has 8 million."""
MOST_HELD = 16_000_000
"""A solve of more saves memory rather than time, and works in batches."""
BATCH_SAMPLES = 2_500_000
WHOLE_CELLS = 6.0
"""The radius of the centre from which each beat's gain, and the delays, are found."""
PLENTY = 2_000_000
PLENTY_PER_CELL = 8
"""A coarse problem is thinned to the more of these two."""


def with_fewer_readouts(imaging: Mapping[int, Readouts], grid: Grid) -> dict[int, Readouts]:
    """About `MOST_SAMPLES`: of each beat a random share of the readouts, and the very centre of the others."""
    share = MOST_SAMPLES / max(sum(part.sample_count for part in imaging.values()), 1)

    def thinned(beat: int, part: Readouts) -> Readouts:
        chosen = np.random.default_rng(beat).random(len(part.lengths)) < share
        return part.select(np.repeat(chosen, part.lengths) | part.near_centre(grid, WHOLE_CELLS))

    return {beat: thinned(beat, part) if share < 1 else part for beat, part in imaging.items()}


def thinned_by_density(weights: Mapping[int, RealArray], voxels: int) -> dict[int, RealArray]:
    """By beat, [sample] density weights. Where k-space is most crowded most become 0, and the others stand for them.

    The noise of a density-weighted image comes from its sparsest samples, so this adds little.
    """
    most = max(PLENTY, PLENTY_PER_CELL * voxels * np.pi / 6)
    if (count := sum(map(np.count_nonzero, weights.values()))) <= most:
        return dict(weights)
    some = np.concatenate([each[::17] for each in weights.values()])
    some, share = some[some > 0].astype(float), most / count
    least = np.float32(
        brentq(
            lambda least: np.minimum(some / least, 1).mean() - share,
            some.min(),
            2 * some.max() / share,
            xtol=1e-30,
            rtol=1e-3,
        )
    )

    def thinned(beat: int, given: RealArray) -> RealArray:
        start = np.random.default_rng(beat).random()
        counts = np.floor(start + np.cumsum(np.minimum(given / least, 1), dtype=float))
        kept: Mask = np.diff(counts, prepend=0) > 0
        return np.maximum(given, least) * kept

    return {beat: thinned(beat, each) for beat, each in weights.items()}


def batches(counts: IntArray) -> Iterator[IntArray]:
    """Runs of indices into the `counts` of samples, each with at most about `BATCH_SAMPLES`."""
    parts = max(-(-int(counts.sum()) // BATCH_SAMPLES), 1)
    labels = (np.cumsum(counts) - counts) * parts // max(int(counts.sum()), 1)
    return (np.flatnonzero(labels == label) for label in np.unique(labels))


def release_memory_if_large(readouts: Iterable[Readouts]) -> None:
    """Give freed memory back to the system, if these `readouts` are so many that their old copies would matter."""
    if sum(part.sample_count for part in readouts) > MOST_SAMPLES:
        release_freed_memory()
