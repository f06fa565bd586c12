"""Heartbeats that would harm the image: coughs, the tops of sighs, ectopic beats."""

import numpy as np

from nrmc_core.arrays import Mask, RealArray

PREMATURE = 0.72
"""Of the usual interval between beats."""
NEIGHBOURS = 4
FEWEST_BEATS = 2 * NEIGHBOURS + 1
"""Fewer do not show what is usual."""
UNLIKE_FACTOR = 2.5
SMALLEST_MISMATCH = 0.04
"""Relative to the image; below this, a beat is as good as any, however clean the others are."""
LARGEST_SHARE = 0.25


def premature(times_s: RealArray) -> Mask:
    """[beat] whether each came early."""
    early = np.zeros(len(times_s), bool)
    if len(times_s) >= FEWEST_BEATS:
        intervals_s = np.diff(times_s)
        early[1:] = intervals_s < PREMATURE * np.median(intervals_s)
    # Many of them are an irregular rhythm, or time stamps that mean nothing.
    return early if early.mean() <= LARGEST_SHARE else np.zeros_like(early)


def at_usual_rhythm(hearts: RealArray, times_s: RealArray) -> RealArray:
    """`hearts` [beat, voxel] without what follows the length of the beat before: water recovers slower than fat."""
    if len(times_s) < FEWEST_BEATS or not (usual_s := np.median(np.diff(times_s))) > 0:
        return hearts
    longer = np.clip(np.diff(times_s, prepend=times_s[0] - usual_s) / usual_s - 1, PREMATURE - 1, 1 - PREMATURE)
    # The added term keeps one odd beat in a steady rhythm from explaining itself away.
    slopes = longer @ (hearts - hearts.mean(axis=0)) / (longer @ longer + (1 - PREMATURE) ** 2)
    return hearts - np.outer(longer, slopes).astype(hearts.dtype)


def unlike_others(shifts_mm: RealArray, hearts: RealArray) -> Mask:
    """[beat] whether each looks unusual. `hearts` is [beat, voxel]: images of the heart region, aligned."""
    if len(hearts) < FEWEST_BEATS:
        return np.zeros(len(hearts), bool)
    # Breathing deforms the heart too, so each beat is compared with those at the nearest positions.
    mismatch = np.empty(len(hearts))
    for beat, heart in enumerate(hearts):
        nearest = np.argsort(np.linalg.norm(shifts_mm - shifts_mm[beat], axis=1), kind="stable")
        others = hearts[nearest[nearest != beat][:NEIGHBOURS]]
        usual = (others.sum(axis=0) - others.min(axis=0) - others.max(axis=0)) / (NEIGHBOURS - 2)  # a quick median
        mismatch[beat] = np.linalg.norm(heart - usual) / (np.linalg.norm(usual) + 1e-30)
    return far_out(mismatch)


def far_out(mismatch: RealArray) -> Mask:
    """[beat] from the share of each one's signal that the others do not explain."""
    usual, high = np.quantile(mismatch, (0.5, 1 - LARGEST_SHARE)).tolist()
    far: Mask = mismatch > max(UNLIKE_FACTOR * usual, SMALLEST_MISMATCH, high)
    return far


def correlations(hearts: RealArray) -> RealArray:
    """[beat] of each of `hearts` [beat, voxel] with the mean of the others; with itself, noise would match too."""

    def standardised(rows: RealArray) -> RealArray:
        rows = rows - rows.sum(axis=1, keepdims=True) / max(rows.shape[1], 1)
        sizes: RealArray = np.linalg.norm(rows, axis=1, keepdims=True)
        return rows / sizes.clip(np.finfo(float).tiny)

    hearts = standardised(hearts.astype(float))
    products: RealArray = np.einsum("ij,ij->i", hearts, standardised(hearts.sum(axis=0) - hearts))
    return products
