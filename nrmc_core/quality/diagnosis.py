"""What the stages found, and signs that an image deserves a second look, for the journal. None changes the image."""

from collections.abc import Mapping, Sequence

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing, HeartRegion
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.state import State
from nrmc_core.motion.binning import SMALLEST_BIN_SHARE, SMALLEST_GAP_MM, main_axis, spread_mm
from nrmc_core.motion.heart import distance_from
from nrmc_core.motion.jacobian import jacobian_determinant
from nrmc_core.motion.outliers import is_irregular
from nrmc_core.motion.source import Trace
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

POOR_MATCH = 0.9
"""Tracking is poor if the iNAVs of a quarter of the beats in use correlate less than this with the others.
Noise lowers that, as does motion that a shift cannot follow. A region on the wrong organ does not."""
LARGEST_DRIFT_MM = 3.0
"""A resting position that moves further draws a warning. This is about the width of a coronary artery."""
BEATS_PER_STRETCH = 12
"""About three breaths, so that each stretch of the scan reaches end-expiration."""
MOST_STRETCHES = 6
"""A drift is slow, and the greatest distance among many stretches would grow by chance."""
FEWEST_BEATS_PER_BIN = 3
"""Fewer sample too little of k-space for a self-iNAV, however short the scan."""
LARGEST_LAST_FALL = 0.01
"""A solve has not converged if its last step lowered the residual by more than this share of the data."""
LARGEST_RISE = 1.1
"""A solve has diverged if its last residual is so many times its lowest. The penalty and FISTA's momentum both cause
smaller rises."""


def report_trace_change(given: Trace, found: Breathing, journal: Journal) -> None:
    """Record how far self-tracking, or a given lag, moved the motion source's trace."""
    changes_mm = (found.shifts_mm - given.shifts_mm)[found.in_use]
    journal.infer("trace_change_mm", round(spread_mm(changes_mm), 2))


def report_further_modes(
    further_mm: RealArray | None, residual_share: float | None, breathing: Breathing, journal: Journal
) -> None:
    """Record the spread of the further signals that are applied and, if it was tried, what they gained."""
    journal.infer("further_modes_mm", [] if further_mm is None else further_mm[breathing.in_use].std(0).round(2))
    if residual_share is not None:
        journal.infer("further_modes_residual", round(residual_share, 4))


def report_bins(breathing: Breathing, bins_asked: int, journal: Journal) -> None:
    """Record the heart region and the bins, and warn of beats that were left out and bins that were merged."""
    bins, left_out = breathing.bins, breathing.left_out
    if breathing.heart:
        journal.infer("heart_centre_mm", breathing.heart.centre_mm[::-1])
    sizes = np.bincount(bins[bins >= 0])
    journal.infer("beats_per_bin", sizes.tolist())
    journal.infer("end_expiration", "where the subject dwells" if breathing.chest_wall is None else "by the chest wall")
    if left_out:
        journal.infer("beats_left_out", {cause: beats.tolist() for cause, beats in left_out.items()})
        causes = ", ".join(f"{len(beats)} {cause.replace('_', ' ')}" for cause, beats in left_out.items())
        journal.warn(
            Code.BEATS_LEFT_OUT, f"{(bins < 0).sum()} of {len(bins)} {breathing.beat_noun} were left out: {causes}."
        )
    if not breathing.continuous and "premature" not in left_out and is_irregular(breathing.times_s):
        journal.warn(
            Code.IRREGULAR_RHYTHM,
            "The rhythm is irregular, and the beats that come early are in the image. They may have caught the heart "
            "in another phase.",
        )
    spread = spread_mm(breathing.shifts_mm[bins == 0])
    if len(sizes) == 1 and spread < SMALLEST_GAP_MM:
        journal.warn(Code.LITTLE_MOTION, f"The heart hardly moves ({spread:.1f} mm), so only translation is corrected.")
    elif len(sizes) == 1:
        journal.warn(
            Code.ONE_BIN, f"All {breathing.beat_noun} are in one respiratory bin, so only translation is corrected."
        )
    elif len(sizes) < bins_asked:
        journal.warn(
            Code.BINS_MERGED, f"Bins that were too small or too close were merged: {len(sizes)} of {bins_asked} remain."
        )


def report_tracking(breathing: Breathing, journal: Journal) -> None:
    """Record how well the heart was tracked and how far it drifted, and warn of either."""
    matches = np.asarray([] if breathing.matches is None else breathing.matches[breathing.in_use])
    if np.isfinite(matches).any():
        match = float(np.nanquantile(matches, 0.25))
        journal.infer("inav_match", round(match, 3))
        if match < POOR_MATCH:  # Errors in tracking would pass for drift.
            journal.warn(
                Code.POOR_TRACKING,
                f"The heart is tracked poorly: its aligned images correlate by only {match:.2f}, where {POOR_MATCH} or "
                "more is usual. If the region tracked in the iNAVs misses the heart, set heart_centre_mm.",
            )
            return
    drift_mm = _drift_mm(breathing)
    if drift_mm is not None:
        journal.infer("drift_mm", round(drift_mm, 2))
        if drift_mm > LARGEST_DRIFT_MM:
            journal.warn(
                Code.DRIFT,
                f"The heart's resting position drifts by {drift_mm:.1f} mm during the scan. "
                "The subject may have moved or fallen asleep, and some blur may remain.",
            )


def report_thin_bins(breathing: Breathing, journal: Journal) -> None:
    """Warn of bins with too few beats to give a self-iNAV worth registering."""
    sizes = np.bincount(breathing.bins[breathing.in_use])
    thin = np.flatnonzero(sizes < max(FEWEST_BEATS_PER_BIN, SMALLEST_BIN_SHARE * sizes.sum()))
    if len(thin):
        counts = ", ".join(f"bin {bin} has {sizes[bin]}" for bin in thin)
        journal.warn(
            Code.THIN_BINS,
            f"Of {sizes.sum()} {breathing.beat_noun}, {counts}: too few for a reliable field. Set bins lower.",
        )


def report_selection(chosen: str, held_out_residuals: Mapping[str, float], journal: Journal) -> None:
    """Record which fields won, and warn unless they are the most elaborate of those tried, which come last."""
    journal.infer("held_out_residuals", {name: round(residual, 4) for name, residual in held_out_residuals.items()})
    journal.infer("fields", chosen)
    if chosen == "translation":
        journal.warn(Code.NONRIGID_NO_GAIN, "Nonrigid fields fit the data no better than translation, which is used.")
    elif chosen != list(held_out_residuals)[-1]:
        journal.warn(Code.REFINEMENT_NO_GAIN, "Refining the fields did not help, so those from demons are used.")


def report_folding(
    states: list[State], fov_mm: tuple[float, ...], journal: Journal, heart: HeartRegion | None = None
) -> None:
    """Record the range of the determinant over the states' fields and where its ends lie, and warn if one folds."""
    fields = [state.deformation.field_mm for state in states if state.deformation]
    if not fields:
        return
    grid = Grid(fields[0].shape[1:], fov_mm)
    least, most = np.full(grid.shape, np.inf, np.float32), np.full(grid.shape, -np.inf, np.float32)
    for determinant in (jacobian_determinant(field, grid) for field in fields):
        least, most = np.minimum(least, determinant), np.maximum(most, determinant)
    low, ends = float(least.min()), np.transpose(np.unravel_index([least.argmin(), most.argmax()], grid.shape))
    journal.infer("jacobian_range", [round(low, 3), round(float(most.max()), 3)])
    journal.infer("jacobian_range_at_mm", ((ends - np.array(grid.shape) // 2) * grid.voxel_mm)[:, ::-1].round())
    if heart and (inside := distance_from(heart.centre_mm, grid.axes_mm()) <= heart.radius_mm).any():
        journal.infer("jacobian_in_heart", [round(float(least[inside].min()), 3), round(float(most[inside].max()), 3)])
    if low <= 0:
        journal.warn(Code.FIELDS_FOLDED, f"A motion field folds (Jacobian {low:.2f}): the image may be distorted.")


def report_convergence(image_name: str, residuals: Sequence[float], journal: Journal) -> None:
    """`residuals` are relative to the data, one after each step. Their level depends on noise, and so says nothing."""
    if len(residuals) < 2:
        problem = "one step is too few. Set iterations higher"
    elif residuals[-2] - residuals[-1] > LARGEST_LAST_FALL:
        problem = (
            f"its last step still took the residual from {residuals[-2]:.3f} to {residuals[-1]:.3f}. "
            "Set iterations higher"
        )
    elif residuals[-1] > LARGEST_RISE * min(residuals) + LARGEST_LAST_FALL:
        problem = f"its residual rose from {min(residuals):.3f} to {residuals[-1]:.3f}. Try a lower wavelet_weight"
    else:
        return
    journal.warn(Code.NOT_CONVERGED, f"The solve for the {image_name} image did not converge: {problem}.")


def _drift_mm(breathing: Breathing) -> float | None:
    """The greatest distance between the resting positions of any two stretches; None if the scan is too short."""
    shifts = breathing.shifts_mm[breathing.in_use]
    beats = np.ptp(breathing.times_s) if breathing.continuous else len(shifts)  # A second counts as one.
    count = min(int(beats // BEATS_PER_STRETCH), len(shifts) // 4, MOST_STRETCHES)
    if count < 2:
        return None
    inward = main_axis(shifts)
    inward = inward * np.copysign(1, shifts.mean(axis=0) @ inward)  # the origin is end-expiration
    resting = np.array(
        [part[np.argsort(part @ inward)[: len(part) // 4]].mean(axis=0) for part in np.array_split(shifts, count)]
    )
    return float(np.linalg.norm(resting[:, None] - resting, axis=2).max())
