"""Groups of heartbeats that the solver treats as one shape of the body."""

import numpy as np

from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.binning import cluster

FURTHER_WEIGHT = 0.7
"""The weight of the further signals in the clustering, beside the heart's position. It is a judgement: they matter less
to the heart, and a state spent on them is lost to the depth of breath."""
SPURIOUS_SHARE = 0.17
"""The data are not linear in the motion, so any breathing shows a further signal of about this share of the heart's
spread. It is a rough figure."""


def by_bin(breathing: Breathing, fields_mm: RealArray | None = None, *, within_bin: bool = True) -> list[State]:
    """Return one state for each bin. Its beats are shifted to its mean position if `within_bin`, else to
    end-expiration.

    A shift moves the coils and the still chest wall too, so it is better kept small.
    """
    groups = [np.flatnonzero(breathing.bins == bin) for bin in range(breathing.bins.max() + 1)]
    fields = [None] * len(groups) if fields_mm is None else fields_mm
    return [_state(breathing, beats, field, within_bin) for beats, field in zip(groups, fields, strict=True)]


def by_position(breathing: Breathing, count: int) -> list[State]:
    """Cluster the beats into up to `count` states. Finer than the bins, they also tell inhaling from exhaling."""
    beats = breathing.in_use
    further = [] if breathing.further_mm is None else [_weighted(breathing.further_mm, breathing.shifts_mm, beats)]
    labels = cluster(np.column_stack([breathing.shifts_mm, *further])[beats], count)
    return [_state(breathing, beats[labels == label], None, True) for label in range(labels.max() + 1)]


def _weighted(further_mm: RealArray, shifts_mm: RealArray, beats: IntArray) -> RealArray:
    """Return the signals [beat, signal], each scaled by the share of it that is not spurious."""
    spurious = SPURIOUS_SHARE**2 * shifts_mm[beats].var(axis=0).sum() / further_mm[beats].var(axis=0).clip(1e-12)
    weights: RealArray = FURTHER_WEIGHT * np.sqrt((1 - spurious).clip(0))
    return weights * further_mm


def _state(breathing: Breathing, beats: IntArray, field_mm: RealArray | None, to_mean: bool) -> State:
    shifts = breathing.shifts_mm[beats]
    return State(beats, shifts - to_mean * shifts.mean(axis=0), None if field_mm is None else Deformation(field_mm))
