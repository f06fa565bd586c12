"""Heartbeats that would harm the image: coughs, the tops of sighs, ectopic beats."""

import numpy as np

from nrmc_core.arrays import Array

PREMATURE = 0.72
"""Of the usual interval between beats."""
NEIGHBOURS = 4
UNLIKE_FACTOR = 2.5
SMALLEST_MISMATCH = 0.04
"""Relative to the image; below this, a beat is as good as any, however clean the others are."""
LARGEST_SHARE = 0.25


def irregular_beats(times_s: Array, shifts_mm: Array, hearts: Array) -> dict[str, Array]:
    """Indices of the beats to leave out, by cause. `hearts` is [beat, voxel]: the iNAVs' heart regions, aligned."""
    count = len(times_s)
    if count <= 2 * NEIGHBOURS:
        return {}
    # Breathing deforms the heart too, so each beat is compared with those at the nearest positions.
    mismatch = np.empty(count)
    for beat, heart in enumerate(hearts):
        nearest = np.argsort(np.linalg.norm(shifts_mm - shifts_mm[beat], axis=1), kind="stable")
        usual = np.median(hearts[nearest[nearest != beat][:NEIGHBOURS]], axis=0)
        mismatch[beat] = np.linalg.norm(heart - usual) / (np.linalg.norm(usual) + 1e-30)
    limit = max(UNLIKE_FACTOR * np.median(mismatch), SMALLEST_MISMATCH, np.quantile(mismatch, 1 - LARGEST_SHARE))

    intervals_s = np.diff(times_s)
    premature = 1 + np.flatnonzero(intervals_s < PREMATURE * np.median(intervals_s))
    if len(premature) > LARGEST_SHARE * count:  # an irregular rhythm, or time stamps that mean nothing
        premature = premature[:0]
    found = {"premature": premature, "unlike_others": np.setdiff1d(np.flatnonzero(mismatch > limit), premature)}
    return {cause: beats for cause, beats in found.items() if len(beats)}
