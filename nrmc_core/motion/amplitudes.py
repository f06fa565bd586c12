"""How strongly each mode of the motion acts in each beat."""

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.motion.binning import main_axis

MOST_FURTHER_MODES = 3
"""As many as the heart's path gives. It is a judgement: each mode adds unknowns, and needs states of its own."""
SMALLEST_MM = 0.5
"""A further signal counts if it changes the data as much as this change in the depth of breath. It is a judgement of
about the error of tracking."""


def mode_amplitudes(breathing: Breathing) -> RealArray:
    """Return the amplitudes [beat, mode], orthonormal over the beats in use and zero on average at end-expiration.

    They span the depth of breath, its square, the largest part of the heart's path that those leave, and any further
    signals.
    """
    used = breathing.bins >= 0
    columns = _heart_regressors(breathing)
    if breathing.further_mm is not None:
        further = breathing.further_mm[used]
        columns = np.column_stack([columns, further - further[breathing.bins[used] == 0].mean(axis=0)])
    amplitudes = np.zeros((len(used), columns.shape[1]), np.float32)
    basis = np.linalg.qr(columns)[0]
    amplitudes[used, : basis.shape[1]] = basis * np.sqrt(used.sum())
    return amplitudes


def further_signals_mm(breathing: Breathing, signals: RealArray, count: int | None) -> RealArray | None:
    """Regress the heart's path out of `signals` [beat in use, signal], and return the principal components that remain.

    They are [beat, signal], each as the depth that would change the data as much. Without a `count`, those over
    `SMALLEST_MM` are kept. Returns None if there are none.
    """
    used, heart = breathing.bins >= 0, _heart_regressors(breathing)
    depth = heart[:, 0] - heart[:, 0].mean()
    per_mm = np.linalg.norm(depth @ signals) / (depth @ depth) if depth.any() else 0
    if not per_mm:
        return None
    # The data are not linear in the motion, so a higher power of the depth is no motion of its own.
    design = np.column_stack([np.ones(len(depth)), heart, depth**3])
    residuals_mm = (signals - design @ np.linalg.lstsq(design, signals, rcond=None)[0]) / per_mm
    time_courses, sizes_mm, _ = np.linalg.svd(residuals_mm, full_matrices=False)
    if count is None:
        count = min(int((sizes_mm / np.sqrt(len(depth)) > SMALLEST_MM).sum()), MOST_FURTHER_MODES)
    further_mm = np.zeros((len(used), min(count, len(sizes_mm))))
    further_mm[used] = (time_courses * sizes_mm)[:, :count]
    return further_mm if further_mm.size else None


def _heart_regressors(breathing: Breathing) -> RealArray:
    """Return [beat in use, 3]: the depth of breath, its square, and the hysteresis or drift that those leave."""
    used = breathing.bins >= 0
    shifts = breathing.shifts_mm[used]
    depth = shifts @ main_axis(shifts)
    columns = np.stack([depth, depth**2], axis=1)
    columns -= columns[breathing.bins[used] == 0].mean(axis=0)
    rest = shifts - columns @ np.linalg.lstsq(columns, shifts, rcond=None)[0]
    return np.column_stack([columns, rest @ main_axis(rest)])
