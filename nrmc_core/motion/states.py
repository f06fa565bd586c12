"""Groups of heartbeats that the solver treats as one shape of the body."""

import numpy as np

from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.bins import cluster
from nrmc_core.result import Breathing

FURTHER_WEIGHT = 0.35
"""Of the signals beyond the heart's position. They matter less to it, and a state spent on them is lost to depth."""


def by_bin(breathing: Breathing, fields_mm: RealArray | None = None, *, within_bin: bool = True) -> list[State]:
    """One state a bin, its beats shifted to the bin's mean position or else all the way to end-expiration.

    A shift moves the coils and the still chest wall too, so it is better kept small.
    """
    groups = [np.flatnonzero(breathing.bins == bin) for bin in range(breathing.bins.max() + 1)]
    fields = [None] * len(groups) if fields_mm is None else fields_mm
    return [_state(breathing, beats, field, within_bin) for beats, field in zip(groups, fields, strict=True)]


def by_position(breathing: Breathing, count: int) -> list[State]:
    """Up to `count` states, finer than the bins: they also tell breathing in from breathing out."""
    beats = np.flatnonzero(breathing.bins >= 0)
    further = [] if breathing.further_mm is None else [FURTHER_WEIGHT * breathing.further_mm]
    labels = cluster(np.column_stack([breathing.shifts_mm, *further])[beats], count)
    return [_state(breathing, beats[labels == label], None, True) for label in range(labels.max() + 1)]


def _state(breathing: Breathing, beats: IntArray, field_mm: RealArray | None, to_mean: bool) -> State:
    shifts = breathing.shifts_mm[beats]
    return State(beats, shifts - to_mean * shifts.mean(axis=0), None if field_mm is None else Deformation(field_mm))
