"""From the evidence to doubts, each with its likely cause. The limits were set on simulated scans."""

from collections.abc import Iterator

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.calibration.calibrate import Calibration
from nrmc_core.data.result import Breathing
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.quality.likeness import Likeness, likeness
from nrmc_core.quality.residuals import BY_BEAT, BY_COIL, BY_RADIUS, Residuals
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

MOST_UNEXPLAINED = 0.16
"""The largest share of the signal that may be left unexplained. About here, the error at the vessels is twice a good
scan's."""
MOST_UNEXPLAINED_WITH_BREATHING = 0.45
"""The same limit where the motion was not to be fully corrected."""
MOST_NOISE = 0.7
"""If the edge of k-space has over this share of the centre's amplitude, the readouts hold little but noise."""
ODD_COIL = 1.5
"""A coil is blamed if its unexplained share is so many times the median coil's."""
ODD_BEATS = 2.5
"""A beat is blamed if its unexplained share is so many times the median beat's."""
LEAST_LIKENESS = 0.25
"""Below this correlation of their edges, the image and the iNAVs do not show the same body."""
LIKENESS_GAIN, LARGEST_DISPLACEMENT_MM = 0.06, 4.0
"""A linear map that brings the cones' image so much closer to the iNAVs, and moves it so far, shows a mistake."""


def judge(
    residuals: Residuals, calibration: Calibration, breathing: Breathing | None, fully_corrected: bool, journal: Journal
) -> None:
    """Warn of each sign that the image is unreliable. `fully_corrected` is whether no breathing should be left."""
    journal.infer("unexplained", _described(residuals))
    found = list(_of_residuals(residuals, MOST_UNEXPLAINED if fully_corrected else MOST_UNEXPLAINED_WITH_BREATHING))
    if breathing and breathing.self_navigated:  # Its images are of these very readouts.
        breathing = None
    if breathing and breathing.mean_inavs is not None and breathing.inav_grid and residuals.edge_share <= MOST_NOISE:
        image = abs(residuals.image * resample_smooth(calibration.shading, residuals.grid.shape))
        alike = likeness(image, residuals.grid, breathing.mean_inavs[0], breathing.inav_grid)
        journal.infer("inav_likeness", round(alike.correlation, 2))
        found = [*_of_likeness(alike), *found]
    for code, message in found:
        journal.warn(code, message)


def _described(residuals: Residuals) -> dict[str, object]:
    by_beat = residuals.unexplained(BY_BEAT)[residuals.energies.any(axis=(1, 2))]
    shares = {
        "all": residuals.unexplained(), "noise": residuals.noise_share, "by_radius": residuals.unexplained(BY_RADIUS),
        "worst_coil": residuals.unexplained(BY_COIL).max(), "worst_beat": by_beat.max(),
    }  # fmt: skip
    return {name: np.round(share, 3) for name, share in shares.items()}


def _of_residuals(residuals: Residuals, limit: float) -> Iterator[tuple[Code, str]]:
    if residuals.edge_share > MOST_NOISE:
        yield Code.NO_SIGNAL, (
            "The imaging readouts hold little but noise: the centre of k-space is hardly stronger than its edge. "
            "Check the coils and the excitation, and that the trajectory runs the way that the samples do."
        )  # fmt: skip
    elif (share := float(residuals.unexplained())) > limit:
        yield Code.INCONSISTENT_DATA, (
            f"The readouts disagree with each other: {share:.0%} of the signal is explained neither by the image nor "
            f"by noise, where under {limit:.0%} is usual. {_likely_cause(residuals)}"
        )  # fmt: skip


def _likely_cause(residuals: Residuals) -> str:
    """Say in a sentence where the residual lies, and what that suggests."""
    by_beat, by_coil, by_radius = map(residuals.unexplained, (BY_BEAT, BY_COIL, BY_RADIUS))
    if by_coil.max() > ODD_COIL * np.median(by_coil):
        return (
            f"It is worst in coil {by_coil.argmax()} of those in use, counted from 0, "
            "which may be faulty or see anatomy outside the field of view."
        )
    odd = np.flatnonzero(by_beat > ODD_BEATS * np.median(by_beat[residuals.energies.any(axis=(1, 2))]))
    excess = by_beat**2 * residuals.energies.sum(axis=(1, 2))
    if excess[odd].sum() > 0.6 * excess.sum():
        return (
            f"It lies in {len(odd)} heartbeats, from {odd[0]} to {odd[-1]}: "
            "the subject may have moved then, or the trajectory may be wrong there."
        )
    if by_radius[0] > 0.85 * by_radius[1:-1].mean():
        return "It is as large at the centre of k-space, so the signal's phase or the coils change between readouts."
    return "It grows with the radius in k-space, so the trajectory is wrong or the motion was not followed."


def _of_likeness(alike: Likeness) -> Iterator[tuple[Code, str]]:
    mapped = alike.best_correlation > alike.correlation + LIKENESS_GAIN
    if alike.best_correlation < LEAST_LIKENESS:
        difference = "bears no likeness to that of the iNAVs"
    elif mapped and alike.displacement_mm > LARGEST_DISPLACEMENT_MM:
        difference = f"is {_in_words(alike.matrix)} against that of the iNAVs"
    else:
        return
    yield Code.INAV_MISMATCH, (
        f"The image of the cones {difference}, so the trajectory of one of them is wrong. "
        "Check the order of its rows, and the order, signs and unit of its axes."
    )  # fmt: skip


def _in_words(matrix: RealArray) -> str:
    """Describe a linear map [3, 3] as a mirroring, a rotation or a scaling."""
    left, scales, right = np.linalg.svd(matrix)
    if np.linalg.det(matrix) < 0:
        return "mirrored"
    degrees = np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1)))
    scale = scales[abs(np.log(scales.clip(1e-9))).argmax()]
    return f"turned by {degrees:.0f} degrees" if np.radians(degrees) > abs(scale - 1) else f"scaled by {scale:.2f}"
