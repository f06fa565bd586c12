"""Respiratory binning: k-means clustering of the heart's translations, with end-expiration as the reference bin."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import kmeans, vq

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.errors import InputError
from nrmc_core.motion.chest_wall import find_chest_wall
from nrmc_core.motion.outliers import premature
from nrmc_core.motion.source import Trace
from nrmc_core.settings import BinningOptions

SMALLEST_BIN_SHARE = 0.05
"""A bin with a smaller share of the beats samples k-space too thinly for a self-iNAV, and is merged with another."""
SMALLEST_GAP_MM = 0.6
"""Bins that lie closer are merged. This is half of the paper's voxel, and about the error of tracking."""
STRAY_SHARE, WELL_FILLED_SHARE = 0.15, 0.6
"""For finding end-expiration, as shares of the fullest bin. Under the first, a bin holds stray beats and is no end of
the breath. Under the second, it may be tight by chance. Both are judgements."""


def bin_beats(
    trace: Trace, times_s: RealArray, has_imaging: Mask, options: BinningOptions, continuous: bool = False,
    sorted_into: IntArray | None = None,
) -> Breathing:  # fmt: skip
    """Give each beat its bin, and refer the trace to end-expiration. Incomplete and irregular beats get bin -1.

    End-expiration is where the chest wall is in or, if the trace's images do not show that, where the subject dwells.
    `times_s` and `has_imaging` are [beat]. If all beats are already `sorted_into` bins [beat], they keep them.
    """
    shifts_mm = np.array(trace.shifts_mm, float)
    located = np.isfinite(shifts_mm).all(axis=1)
    shifts_mm[~located] = np.nan
    leave_out = options.irregular_beats == "leave_out"
    causes = _causes_to_leave_out(located, has_imaging, times_s, trace.outliers, leave_out, continuous)
    used = ~np.any(list(causes.values()), axis=0)
    if not used.any():
        raise InputError("Every complete heartbeat is irregular. To use them all the same, set irregular_beats=keep.")

    bins, images, in_use_mm, wall = np.full(len(times_s), -1), trace.images, shifts_mm[used], None
    if images is not None and trace.image_grid and spread_mm(in_use_mm) > SMALLEST_GAP_MM:
        seen = {beat: image for beat, image in enumerate(images) if used[beat] and image is not None}
        wall = find_chest_wall(list(seen.values()), trace.image_grid, shifts_mm[list(seen)], main_axis(in_use_mm))
    if sorted_into is not None and (sorted_into[used] >= 0).all():
        bins[used] = np.unique(sorted_into[used], return_inverse=True)[1]  # A bin may have lost all of its beats.
    else:
        bins[used] = respiratory_bins(in_use_mm, options.bins, merge=leave_out)
    if wall:
        bins[used] = _numbered_from(in_use_mm, bins[used], _ends(in_use_mm, bins[used], wall.inhaling)[0])
    shifts_mm -= shifts_mm[bins == 0].mean(axis=0)
    means = None if images is None else np.array([mean_image(images, bins == bin) for bin in range(bins.max() + 1)])
    left_out = {cause: np.flatnonzero(beats) for cause, beats in causes.items() if beats.any()}
    matches = None if trace.matches is None else np.asarray(trace.matches, float)
    return Breathing(
        times_s, shifts_mm, bins, trace.heart, trace.image_grid, means, matches, left_out, None, continuous,
        chest_wall=wall.outward if wall else None,
    )  # fmt: skip


def _causes_to_leave_out(
    located: Mask, has_imaging: Mask, times_s: RealArray, outliers: Mask | None, if_irregular: bool, continuous: bool
) -> dict[str, Mask]:
    """For each cause, [beat] whether it applies."""
    causes = {"incomplete": ~(located & has_imaging)}
    if causes["incomplete"].all():
        raise InputError(
            "No heartbeat has both imaging readouts and an iNAV or other position. Use --motion none to reconstruct it."
        )
    if if_irregular:
        causes["premature"] = np.zeros_like(located)
        causes["premature"][located] = premature(times_s[located]) & (not continuous)
        if outliers is not None:
            causes["unlike_others"] = np.asarray(outliers, bool) & ~causes["premature"]
    return causes


def cluster(points: RealArray, count: int) -> IntArray:
    """[point] k-means labels from 0 up. The start is spread along the main axis, so the result is repeatable."""
    count = min(count, len(np.unique(points.round(3), axis=0)))
    axis = main_axis(points)
    position = points @ axis
    low, high = np.percentile(position, [2, 98])
    start = points.mean(axis=0) + np.outer(np.linspace(low, high, count) - position.mean(), axis)
    means = kmeans(points, start, thresh=0)[0]
    for _ in range(count - len(means)):  # A cluster that fell empty starts again at the point that is served worst.
        means = kmeans(points, np.vstack([means, points[vq(points, means)[1].argmax()]]), thresh=0)[0]
    return np.unique(vq(points, means)[0], return_inverse=True)[1]


def main_axis(points: RealArray) -> RealArray:
    """The unit direction of greatest spread."""
    return np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]


def spread_mm(shifts_mm: RealArray) -> float:
    """The root mean square distance of `shifts_mm` [beat, 3] from their mean."""
    return float(np.linalg.norm(shifts_mm.std(axis=0)))


def centres(points: RealArray, labels: IntArray) -> RealArray:
    """[label, 3] the mean of the points with each label from 0 up."""
    return np.array([points[labels == label].mean(axis=0) for label in range(labels.max() + 1)])


def mean_image(images: Sequence[RealArray | None], members: Mask) -> RealArray:
    """The float32 mean of those `images` for which `members` [beat] is true."""
    first, *others = (image for image, member in zip(images, members, strict=True) if member and image is not None)
    return sum(others, first.astype(np.float32)) / (1 + len(others))


def respiratory_bins(shifts_mm: RealArray, count: int, merge: bool = False) -> IntArray:
    """[beat] bins for `shifts_mm` [beat, 3]: 0 is where the subject dwells, and the others follow by their distance.

    With `merge`, bins that are too small or too close are joined, so there may be fewer than `count`.
    """
    labels = cluster(shifts_mm, count)
    if merge:
        labels = _merged(shifts_mm, labels)
    return _numbered_from(shifts_mm, labels, _resting_end(shifts_mm, labels))


def _numbered_from(shifts_mm: RealArray, labels: IntArray, first: int) -> IntArray:
    """[beat] the `labels`, numbered anew by their distance from the `first`."""
    means = centres(shifts_mm, labels)
    return np.argsort(np.argsort(np.linalg.norm(means - means[first], axis=1)))[labels]


def _merged(shifts_mm: RealArray, labels: IntArray) -> IntArray:
    """Join a bin to its nearest while it is too small for a self-iNAV, or too close to be told apart."""
    while labels.max() > 0:
        sizes, means = np.bincount(labels), centres(shifts_mm, labels)
        gaps = np.linalg.norm(means[:, None] - means, axis=2) + np.diag(np.full(len(means), np.inf))
        if sizes.min() < max(2, SMALLEST_BIN_SHARE * len(labels)):
            merging = sizes.argmin()
        elif gaps.min() < SMALLEST_GAP_MM:
            merging = gaps.min(axis=1).argmin()
        else:
            break
        labels = np.unique(np.where(labels == merging, gaps[merging].argmin(), labels), return_inverse=True)[1]
    return labels


def _resting_end(shifts_mm: RealArray, labels: IntArray) -> int:
    """The bin of least variance, among the well-filled ones at either end of the breath.

    That is where the subject dwells, which is usually end-expiration. A bin of a few beats would be tight by chance.
    """
    sizes, ends = np.bincount(labels), _ends(shifts_mm, labels, main_axis(shifts_mm))
    filled = [end for end in ends if sizes[end] >= WELL_FILLED_SHARE * sizes[ends].max()]
    return min(filled, key=lambda label: shifts_mm[labels == label].var(axis=0).sum())


def _ends(shifts_mm: RealArray, labels: IntArray, direction: RealArray) -> list[int]:
    """The first and the last bin along `direction`. A stray beat or two beyond an end of the breath do not hide it."""
    sizes, order = np.bincount(labels), np.argsort(centres(shifts_mm, labels) @ direction)
    order = order[sizes[order] >= STRAY_SHARE * sizes.max()]
    return [int(order[0]), int(order[-1])]
