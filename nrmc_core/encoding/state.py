"""The shapes that the body takes during a scan."""

from dataclasses import dataclass

from nrmc_core.arrays import IntArray, RealArray


@dataclass(frozen=True)
class Deformation:
    """The way from the image at end-expiration to that of one state. Both arrays are smooth, on any one matrix."""

    field_mm: RealArray
    """[3, slice, phase, read] the backward displacement field u, for which `state(r) = reference(r + u(r))`."""
    log_gain: RealArray | None = None
    """[slice, phase, read] how the brightness of the warped image changes."""


@dataclass(frozen=True)
class State:
    """Heartbeats that share one shape of the body."""

    beats: IntArray
    """[member] indices of heartbeats."""
    shifts_mm: RealArray
    """[member, 3] the translation to undo in each, by a phase ramp."""
    deformation: Deformation | None = None
    """The motion that those translations leave."""
