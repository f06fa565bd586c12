"""Checks on a scan that a caller built from arrays. Files and streams are checked as they are read."""

import numpy as np

from nrmc_core.errors import InputError
from nrmc_core.scan import Grid, Readouts, Scan

LEAST_SHARE_INSIDE = 0.9


def check_scan(scan: Scan) -> int:
    """The number of coils. Raises InputError for arrays that do not fit together or do not fit their grid."""
    if not any(beat.imaging for beat in scan.beats):
        raise InputError("The scan has no imaging readouts.")
    coils = next(len(beat.imaging.data) for beat in scan.beats if beat.imaging)
    for index, beat in enumerate(scan.beats):
        for name, readouts, grid in (("imaging", beat.imaging, scan.grid), ("iNAV", beat.inav, scan.inav_grid)):
            if readouts and grid and (problem := _problem(readouts, grid, coils)):
                raise InputError(f"The {name} readouts of beat {index} cannot be used: {problem}.")
    noise = scan.noise
    if noise is not None and (noise.ndim != 2 or len(noise) != coils or not np.isfinite(noise).all()):
        raise InputError(f"The noise must be finite and [{coils} coils, sample].")
    return coils


def _problem(readouts: Readouts, grid: Grid, coils: int) -> str:
    samples = int(np.sum(readouts.lengths))
    if len(grid.shape) != 3 or len(grid.fov_mm) != 3:
        return "their grid needs three axes; a 2D scan has one slice"
    if min(grid.shape) < 1 or not all(0 < size < np.inf for size in grid.fov_mm):
        return f"their grid needs a positive matrix and field of view, not {grid.shape} and {grid.fov_mm} mm"
    if not samples or readouts.data.shape != (coils, samples) or readouts.trajectory_per_mm.shape != (samples, 3):
        return (
            f"with {coils} coils and lengths that sum to {samples}, the data cannot be {readouts.data.shape} and the "
            f"trajectory {readouts.trajectory_per_mm.shape}. Give [coil, sample] and [sample, 3]"
        )
    if not (np.isfinite(readouts.data).all() and np.isfinite(readouts.trajectory_per_mm).all()):
        return "they hold NaN or infinity. Leave those readouts out"
    if not readouts.data.any():
        return "they are all zero. Give None in their place"
    if (share := readouts.reach(grid, ball=False).mean()) < LEAST_SHARE_INSIDE:
        return f"{1 - share:.0%} of the samples lie beyond the grid's k-space. Give the trajectory in cycles per mm"
    return ""
