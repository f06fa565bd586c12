"""At the end of the scan: the final translations and bins, now that all iNAVs are known."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import Array
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.motion.bins import SMALLEST_GAP_MM, centres, respiratory_bins
from nrmc_core.motion.heart import heart_region
from nrmc_core.motion.outliers import irregular_beats
from nrmc_core.motion.tracking import TrackedBeat
from nrmc_core.motion.translation import TranslationFit
from nrmc_core.result import Breathing, HeartRegion
from nrmc_core.scan import Grid
from nrmc_core.settings import Settings


def settle_breathing(
    beats: Sequence[TrackedBeat], grid: Grid | None, settings: Settings, journal: Journal
) -> Breathing:
    """`grid` is the iNAVs'. Beats that are incomplete or irregular get bin -1."""
    tracked = np.array([beat.inav_image is not None for beat in beats])
    usable = tracked & [beat.imaging is not None for beat in beats]
    if grid is None or not usable.any():
        raise InputError("No heartbeat has both imaging readouts and an iNAV. Use --motion none to reconstruct it.")
    images = [beat.inav_image for beat in beats if beat.inav_image is not None]
    shifts = np.array([beat.shift_mm for beat in beats])
    heart = heart_region(images, grid, settings)
    journal.infer("heart_centre_mm", list(heart.centre_mm[::-1]))
    shifts[tracked], hearts = _refitted(images, shifts[tracked], grid, heart, settings)
    times_s = np.array([beat.time_s for beat in beats])

    left_out = {"incomplete": np.flatnonzero(~usable)} if not usable.all() else {}
    tidy = settings.irregular_beats == "leave_out"
    if tidy:
        irregular = irregular_beats(times_s[tracked], shifts[tracked], hearts)
        left_out |= {cause: np.flatnonzero(tracked)[found] for cause, found in irregular.items()}
    for found in left_out.values():
        usable[found] = False
    bins = np.full(len(beats), -1)
    bins[usable] = respiratory_bins(shifts[usable], settings.bins, merge=tidy)
    shifts -= shifts[bins == 0].mean(axis=0)
    _report(left_out, shifts, bins, settings.bins, journal)
    means = [
        _mean([beats[index].inav_image for index in np.flatnonzero(bins == bin).tolist()])
        for bin in range(bins.max() + 1)
    ]
    matches = np.full(len(beats), np.nan)
    matches[tracked] = _matches(hearts)
    return Breathing(times_s, shifts, bins, heart, grid, np.array(means), matches)


def _matches(hearts: Array) -> Array:
    """[beat] for `hearts` [beat, voxel]. Each beat is kept out of its own reference, or noise would match itself."""

    def standardised(rows: Array) -> Array:
        rows = rows - rows.sum(axis=1, keepdims=True) / max(rows.shape[1], 1)
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)

    hearts = standardised(hearts.astype(float))
    return np.einsum("ij,ij->i", hearts, standardised(hearts.sum(axis=0) - hearts))


def _report(left_out: dict[str, Array], shifts_mm: Array, bins: Array, asked: int, journal: Journal) -> None:
    sizes = np.bincount(bins[bins >= 0])
    journal.infer("beats_per_bin", sizes.tolist())
    if left_out:
        journal.infer("beats_left_out", {cause: beats.tolist() for cause, beats in left_out.items()})
        causes = ", ".join(f"{len(beats)} {cause.replace('_', ' ')}" for cause, beats in left_out.items())
        journal.warn("beats_left_out", f"{(bins < 0).sum()} of {len(bins)} heartbeats were left out: {causes}.")
    spread = np.linalg.norm(shifts_mm[bins == 0].std(axis=0))
    if len(sizes) == 1 and spread < SMALLEST_GAP_MM:
        journal.warn("little_motion", f"The heart hardly moves ({spread:.1f} mm), so only translation is corrected.")
    elif len(sizes) == 1:
        journal.warn("one_bin", "All heartbeats are in one respiratory bin, so only translation is corrected.")
    elif len(sizes) < asked:
        journal.warn(
            "bins_merged", f"Bins that were too small or too close were merged: {len(sizes)} of {asked} remain."
        )


def _refitted(
    images: list[Array], shifts_mm: Array, grid: Grid, heart: HeartRegion, settings: Settings
) -> tuple[Array, Array]:
    """Translations against the mean end-expiration iNAV, and each beat's aligned heart as [beat, voxel].

    The fit trusts only tissue that moves with the heart, since still tissue would pull the shifts toward zero.
    """
    bins = respiratory_bins(shifts_mm, settings.bins)
    shifts_mm = shifts_mm - centres(shifts_mm, bins)[0]
    reference = _mean([image for image, bin in zip(images, bins, strict=True) if bin == 0])
    fit = TranslationFit(reference, grid, heart)
    some = slice(None, None, max(1, len(images) // 100))
    aligned = [fit.window(image, shift) for image, shift in zip(images[some], shifts_mm[some], strict=True)]
    change = ndimage.gaussian_filter(np.var(aligned, axis=0), 1)
    typical = np.median(change[fit.weights > 0.5])
    fit = TranslationFit(reference, grid, heart, typical / (typical + change) if typical else 1.0)
    shifts_mm = np.array([fit.shift_mm(image, start) for image, start in zip(images, shifts_mm, strict=True)])
    inside = fit.weights > 0.25
    return shifts_mm, np.array(
        [fit.window(image, shift)[inside] for image, shift in zip(images, shifts_mm, strict=True)]
    )


def _mean(images: list[Array]) -> Array:
    return sum(images[1:], images[0].astype(np.float32)) / len(images)
