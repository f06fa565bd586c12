"""The motion that a solve undoes."""

from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.encoding.state import State
from nrmc_core.errors import InputError
from nrmc_core.motion.states import by_bin


@dataclass(frozen=True)
class MotionEstimate:
    """All arrays are on the host, so an estimate outlives a failed GPU."""

    motion: str
    """none, translation or nonrigid."""
    states: list[State]
    registration: Registration | None = None
    image: ComplexArray | None = None
    """A coarse solution to start from."""


def no_motion(beats: IntArray) -> MotionEstimate:
    return MotionEstimate("none", [State(beats, np.zeros((len(beats), 3)))])


def translation(breathing: Breathing) -> MotionEstimate:
    """All beats, each shifted to end-expiration."""
    beats = breathing.in_use
    return MotionEstimate("translation", [State(beats, breathing.shifts_mm[beats])])


def registered(breathing: Breathing, registration: Registration, within_bin: bool) -> MotionEstimate:
    return MotionEstimate("nonrigid", by_bin(breathing, registration.fields_mm, within_bin=within_bin), registration)


def given_fields(breathing: Breathing, fields_mm: RealArray, within_bin: bool) -> MotionEstimate:
    """The caller's own fields, applied as they are."""
    bins = breathing.bins.max() + 1
    if fields_mm.ndim != 5 or fields_mm.shape[:2] != (bins, 3) or not np.isfinite(fields_mm).all():
        raise InputError(f"Fields must be finite and [{bins} bins, 3, slice, phase, read], not {fields_mm.shape}.")
    return MotionEstimate("nonrigid", by_bin(breathing, fields_mm.astype(np.float32), within_bin=within_bin))
