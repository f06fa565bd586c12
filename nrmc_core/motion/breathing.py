"""From a trace to respiratory bins."""

import numpy as np

from nrmc_core.arrays import Mask, RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.errors import InputError
from nrmc_core.motion.bins import mean_image, respiratory_bins
from nrmc_core.motion.outliers import premature
from nrmc_core.motion.source import Trace
from nrmc_core.settings import BinningOptions


def bin_beats(
    trace: Trace, times_s: RealArray, has_imaging: Mask, options: BinningOptions, continuous: bool = False
) -> Breathing:
    """`times_s` and `has_imaging` are [beat]. Beats that are incomplete or irregular get bin -1."""
    shifts_mm = np.array(trace.shifts_mm, float)
    located = np.isfinite(shifts_mm).all(axis=1)
    shifts_mm[~located] = np.nan
    causes = {"incomplete": ~(located & has_imaging)}
    if causes["incomplete"].all():
        raise InputError(
            "No heartbeat has both imaging readouts and an iNAV or other position. Use --motion none to reconstruct it."
        )
    leave_out = options.irregular_beats == "leave_out"
    if leave_out:
        causes["premature"] = np.zeros_like(located)
        causes["premature"][located] = premature(times_s[located]) & (not continuous)
        if trace.outliers is not None:
            causes["unlike_others"] = np.asarray(trace.outliers, bool) & ~causes["premature"]
    used = ~np.any(list(causes.values()), axis=0)
    if not used.any():
        raise InputError("Every complete heartbeat is irregular. To use them all the same, set irregular_beats=keep.")

    bins = np.full(len(times_s), -1)
    bins[used] = respiratory_bins(shifts_mm[used], options.bins, merge=leave_out)
    shifts_mm -= shifts_mm[bins == 0].mean(axis=0)
    images = trace.images
    means = None if images is None else np.array([mean_image(images, bins == bin) for bin in range(bins.max() + 1)])
    left_out = {cause: np.flatnonzero(beats) for cause, beats in causes.items() if beats.any()}
    matches = None if trace.matches is None else np.asarray(trace.matches, float)
    return Breathing(
        times_s, shifts_mm, bins, trace.heart, trace.image_grid, means, matches, left_out, None, continuous
    )
