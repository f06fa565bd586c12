"""The motion that a solve undoes."""

from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.encoding.state import State
from nrmc_core.errors import InputError
from nrmc_core.motion.states import by_bin


@dataclass(frozen=True)
class MotionCorrection:
    """All arrays are on the host, so it outlives a failed GPU."""

    kind: str
    """none, translation or nonrigid."""
    states: list[State]
    registration: Registration | None = None
    """The field and the self-iNAV of each bin, to show to the user."""
    image: ComplexArray | None = None
    """A coarse solution to start from."""


def no_motion(beats: IntArray) -> MotionCorrection:
    """One state of all these `beats`, taken as they were acquired."""
    return MotionCorrection("none", [State(beats, np.zeros((len(beats), 3)))])


def translation(breathing: Breathing) -> MotionCorrection:
    """One state of all beats, each shifted to end-expiration."""
    beats = breathing.in_use
    return MotionCorrection("translation", [State(beats, breathing.shifts_mm[beats])])


def registered(breathing: Breathing, registration: Registration) -> MotionCorrection:
    """One state for each bin, with the field that was registered for it."""
    states = by_bin(breathing, registration.fields_mm, within_bin=registration.includes_translation)
    return MotionCorrection("nonrigid", states, registration)


def given_fields(breathing: Breathing, fields_mm: RealArray, includes_translation: bool) -> MotionCorrection:
    """One state for each bin, with the caller's own field, which is applied as it is."""
    bins = breathing.bins.max() + 1
    if fields_mm.ndim != 5 or fields_mm.shape[:2] != (bins, 3) or not np.isfinite(fields_mm).all():
        raise InputError(f"Fields must be finite and [{bins} bins, 3, slice, phase, read], not {fields_mm.shape}.")
    states = by_bin(breathing, fields_mm.astype(np.float32), within_bin=includes_translation)
    return MotionCorrection("nonrigid", states)
