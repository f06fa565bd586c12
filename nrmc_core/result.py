"""What a reconstruction returns. All arrays are NumPy's; vectors are (slice, phase, read)."""

from dataclasses import dataclass, field

from nrmc_core.arrays import Array
from nrmc_core.scan import Grid


@dataclass(frozen=True)
class HeartRegion:
    """The ball in which translation is measured, relative to the grid's origin."""

    centre_mm: tuple[float, ...]
    radius_mm: float


@dataclass(frozen=True)
class Breathing:
    """The heart's position and the respiratory bin of every heartbeat."""

    times_s: Array
    """[beat]"""
    shifts_mm: Array
    """[beat, 3] where the heart was, relative to end-expiration; NaN without an iNAV."""
    bins: Array
    """[beat] 0 is end-expiration, and higher bins lie further from it; -1 if left out."""
    heart: HeartRegion
    inav_grid: Grid
    mean_inavs: Array
    """[bin, slice, phase, read] float32 on `inav_grid`: each bin's mean iNAV."""
    matches: Array
    """[beat] correlation of the iNAV's aligned heart region with the mean of the other beats'; NaN without an iNAV."""


@dataclass(frozen=True)
class Registration:
    """Nonrigid motion of each bin against bin 0, on a grid of its own over the same field of view."""

    grid: Grid
    fields_mm: Array
    """[bin, 3, slice, phase, read] float32. Fields pull: `bin(r) = reference(r + field(r))`.
    With the paper's registration, `bin` is already shifted so that its heart lies on the reference's."""
    self_inavs: Array
    """[bin, slice, phase, read] float32 magnitudes."""


@dataclass(frozen=True)
class Result:
    image: Array
    """[slice, phase, read] complex64 on `grid`, at end-expiration."""
    grid: Grid
    motion: str
    """The correction that was applied: none, translation or nonrigid."""
    breathing: Breathing | None = None
    registration: Registration | None = None
    residuals: list[float] = field(default_factory=list)
    """The relative data residual after each step of the final solve."""
