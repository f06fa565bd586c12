"""How strongly each mode of the motion acts in each beat."""

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.motion.binning import main_axis

MOST_FURTHER_MODES = 3
SMALLEST_MM = 0.5
"""A further signal counts if it changes the data as much as a change of this in the depth of breath."""


def mode_amplitudes(breathing: Breathing) -> RealArray:
    """[beat, mode] orthonormal over the beats in use, and zero on average at end-expiration.

    They are depth of breath, its square, the largest part of the heart's path that those leave, and further signals.
    """
    used = breathing.bins >= 0
    columns = _of_heart(breathing)
    if breathing.further_mm is not None:
        further = breathing.further_mm[used]
        columns = np.column_stack([columns, further - further[breathing.bins[used] == 0].mean(axis=0)])
    amplitudes = np.zeros((len(used), columns.shape[1]), np.float32)
    basis = np.linalg.qr(columns)[0]
    amplitudes[used, : basis.shape[1]] = basis * np.sqrt(used.sum())
    return amplitudes


def further_signals_mm(breathing: Breathing, signals: RealArray, count: int | None) -> RealArray | None:
    """[beat, signal] what the heart's path leaves of `signals` [beat in use, signal]: `count`, or all that matter."""
    used, heart = breathing.bins >= 0, _of_heart(breathing)
    depth = heart[:, 0] - heart[:, 0].mean()
    per_mm = np.linalg.norm(depth @ signals) / (depth @ depth) if depth.any() else 0
    if not per_mm:
        return None
    # The data are not linear in the motion, so a higher power of the depth is no motion of its own.
    design = np.column_stack([np.ones(len(depth)), heart, depth**3])
    left_mm = (signals - design @ np.linalg.lstsq(design, signals, rcond=None)[0]) / per_mm
    courses, sizes_mm, _ = np.linalg.svd(left_mm, full_matrices=False)
    if count is None:
        count = min(int((sizes_mm / np.sqrt(len(depth)) > SMALLEST_MM).sum()), MOST_FURTHER_MODES)
    further_mm = np.zeros((len(used), min(count, len(sizes_mm))))
    further_mm[used] = (courses * sizes_mm)[:, :count]
    return further_mm if further_mm.size else None


def _of_heart(breathing: Breathing) -> RealArray:
    used = breathing.bins >= 0
    shifts = breathing.shifts_mm[used]
    depth = shifts @ main_axis(shifts)
    columns = np.stack([depth, depth**2], axis=1)
    columns -= columns[breathing.bins[used] == 0].mean(axis=0)
    rest = shifts - columns @ np.linalg.lstsq(columns, shifts, rcond=None)[0]
    return np.column_stack([columns, rest @ main_axis(rest)])
