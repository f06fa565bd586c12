"""Heartbeats that would harm the image: coughs, the tops of sighs, ectopic beats."""

import numpy as np

from nrmc_core.arrays import Mask, RealArray

PREMATURE = 0.72
"""A beat is premature if it comes before this share of the median R-R interval. It is a judgement: below the normal
variation of sinus rhythm, and above the interval of an ectopic beat, which the simulator puts at 0.6.
"""
LEAST_PAUSED = 0.9
"""Early beats are ectopic if this share of them is followed by a pause. In a random rhythm, or where triggers are
missed, about half are."""
NEIGHBOURS = 4
"""The beats that each is compared with. Four are the fewest that still leave two to average once each voxel's highest
and lowest are dropped.
"""
FEWEST_BEATS = 2 * NEIGHBOURS + 1
"""The fewest beats that show what is usual: each beat's neighbours must be at most half of the others."""
OUTLIER_FACTOR = 2.5
"""A beat is an outlier above this multiple of the median mismatch. It is a judgement: above the mismatch of an ordinary
deep breath, which has few close neighbours, and below that of a cough.
"""
SMALLEST_MISMATCH = 0.04
"""The relative mismatch below which a beat is kept, however clean the others are. It is a judgement of what is too
small to harm the image.
"""
LARGEST_SHARE = 0.25
"""The largest share of the beats that one rule may reject. It is a judgement: outliers must be a clear minority for the
median to be usual, and each lost beat leaves a gap in k-space.
"""


def premature(times_s: RealArray) -> Mask:
    """Return a mask [beat] of the premature beats, from their trigger times.

    An ectopic beat and the pause after it together last two usual beats. So the mean of two intervals shows the usual
    one even in bigeminy, and beats that are followed by such a pause are marked however many they are.
    """
    if len(times_s) < FEWEST_BEATS:
        return np.zeros(len(times_s), bool)
    intervals_s, usual_s = np.diff(times_s), np.median(times_s[2:] - times_s[:-2]) / 2
    ectopic = intervals_s < PREMATURE * usual_s
    paused = intervals_s[1:][ectopic[:-1]] > usual_s
    if len(paused) and paused.mean() >= LEAST_PAUSED:
        return np.append(False, ectopic)
    return _early(times_s) & (not is_irregular(times_s))


def is_irregular(times_s: RealArray) -> bool:
    """Whether too many beats come early for the others to count as the usual ones, as in atrial fibrillation."""
    return len(times_s) >= FEWEST_BEATS and bool(_early(times_s).mean() > LARGEST_SHARE)


def _early(times_s: RealArray) -> Mask:
    intervals_s = np.diff(times_s)
    return np.append(False, intervals_s < PREMATURE * np.median(intervals_s))


def at_usual_rhythm(hearts: RealArray, times_s: RealArray) -> RealArray:
    """Regress the length of the preceding R-R interval out of the images `hearts` [beat, voxel].

    Water recovers more slowly than fat, so that interval changes an image's contrast even if nothing moves.
    """
    if len(times_s) < FEWEST_BEATS or not (usual_s := np.median(np.diff(times_s))) > 0:
        return hearts
    longer = np.clip(np.diff(times_s, prepend=times_s[0] - usual_s) / usual_s - 1, PREMATURE - 1, 1 - PREMATURE)
    # The added term keeps one odd beat in a steady rhythm from explaining itself away.
    slopes = longer @ (hearts - hearts.mean(axis=0)) / (longer @ longer + (1 - PREMATURE) ** 2)
    return hearts - np.outer(longer, slopes).astype(hearts.dtype)


def unlike_others(shifts_mm: RealArray, hearts: RealArray) -> Mask:
    """Return a mask [beat] of the beats whose image differs from those at a like respiratory position.

    `hearts` [beat, voxel] holds aligned images of the heart region, and `shifts_mm` [beat, 3] their positions. The
    mismatch is `|h - m| / |m|`, where m is the median image of the nearest `NEIGHBOURS`.
    """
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
    """Return a mask [beat] of the outliers in `mismatch`, the share of each signal that the others do not explain."""
    usual, high = np.quantile(mismatch, (0.5, 1 - LARGEST_SHARE)).tolist()
    far: Mask = mismatch > max(OUTLIER_FACTOR * usual, SMALLEST_MISMATCH, high)
    return far


def correlations(hearts: RealArray) -> RealArray:
    """Return the Pearson correlation [beat] of each of `hearts` [beat, voxel] with the mean of the others.

    The beat itself is left out of that mean, since its noise would match too.
    """

    def standardised(rows: RealArray) -> RealArray:
        rows = rows - rows.sum(axis=1, keepdims=True) / max(rows.shape[1], 1)
        sizes: RealArray = np.linalg.norm(rows, axis=1, keepdims=True)
        return rows / sizes.clip(np.finfo(float).tiny)

    hearts = standardised(hearts.astype(float))
    products: RealArray = np.einsum("ij,ij->i", hearts, standardised(hearts.sum(axis=0) - hearts))
    return products
