"""Respiratory bins: k-means on the heart's translations."""

from collections.abc import Sequence

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from nrmc_core.arrays import IntArray, Mask, RealArray

SMALLEST_BIN_SHARE = 0.05
SMALLEST_GAP_MM = 0.6


def cluster(points: RealArray, count: int) -> IntArray:
    """[point] k-means labels from 0 up. The start is spread along the main axis, so the result is repeatable."""
    count = min(count, len(np.unique(points.round(3), axis=0)))
    axis = main_axis(points)
    position = points @ axis
    low, high = np.percentile(position, [2, 98])
    start = points.mean(axis=0) + np.outer(np.linspace(low, high, count) - position.mean(), axis)
    with threadpool_limits(1, user_api="openmp"):  # a few hundred points; more threads would also change the rounding
        labels = KMeans(count, init=start, n_init=1).fit_predict(points)
    return np.unique(labels, return_inverse=True)[1]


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
    """float32, of those `images` where `members` [beat] is true."""
    first, *others = (image for image, member in zip(images, members, strict=True) if member and image is not None)
    return sum(others, first.astype(np.float32)) / (1 + len(others))


def respiratory_bins(shifts_mm: RealArray, count: int, merge: bool = False) -> IntArray:
    """[beat] bins for `shifts_mm` [beat, 3]: 0 is end-expiration, and the others follow by their distance from it.

    With `merge`, there may be fewer than `count`.
    """
    labels = cluster(shifts_mm, count)
    if merge:
        labels = _merged(shifts_mm, labels)
    means = centres(shifts_mm, labels)
    distances = np.linalg.norm(means - means[_end_expiration(shifts_mm, labels)], axis=1)
    return np.argsort(np.argsort(distances))[labels]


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


def _end_expiration(shifts_mm: RealArray, labels: IntArray) -> int:
    """The bin of least variance, among the well-filled ones at either end of the breath.

    That is where the subject dwells, so a trace needs no sign. A bin of a few beats would be tight by chance.
    """
    sizes = np.bincount(labels)
    order = np.argsort(centres(shifts_mm, labels) @ main_axis(shifts_mm))
    # A stray beat or two beyond the end of the breath must not hide that end.
    order = order[sizes[order] >= 0.15 * sizes.max()]
    ends = [order[0], order[-1]]
    filled = [end for end in ends if sizes[end] >= 0.6 * sizes[ends].max()]
    return int(min(filled, key=lambda label: shifts_mm[labels == label].var(axis=0).sum()))
