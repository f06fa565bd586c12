"""What a reconstruction returns. All arrays are NumPy's; vectors are (slice, phase, read)."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.scan import Grid


@dataclass(frozen=True)
class HeartRegion:
    """The ball in which translation is measured.

    Attributes:
        centre_mm: Along slice, phase and read, from the grid's origin.
        radius_mm: Its radius.
    """

    centre_mm: tuple[float, ...]
    radius_mm: float


@dataclass(frozen=True)
class Breathing:
    """The heart's position and the respiratory bin of every heartbeat. What the motion source did not give is None.

    Attributes:
        times_s: [beat]
        shifts_mm: [beat, 3] where the heart was, relative to end-expiration; NaN where that is not known.
        bins: [beat] 0 is end-expiration, and higher bins lie further from it; -1 if left out.
        heart: The region that was followed.
        inav_grid: The grid of `mean_inavs`.
        mean_inavs: [bin, slice, phase, read] float32: each bin's mean of the motion source's images.
        matches: [beat] correlation of the aligned heart region with the mean of the other beats'; NaN without a shift.
        left_out: The indices of the beats with bin -1, by cause.
        further_mm: [beat, signal] breathing that the heart's position does not tell, as the depth that would change the
            data as much. None if the cones show none.
        continuous: The beats are frames of a scan that runs on without a trigger.
        self_navigated: The shifts, and the images in `mean_inavs`, come from a fit to the imaging readouts.
        chest_wall: [3] the unit vector toward the side of the body that moves out as the breath goes in. If none was
            seen, this is None, and end-expiration is taken to be where the subject dwells.
    """

    times_s: RealArray
    shifts_mm: RealArray
    bins: IntArray
    heart: HeartRegion | None = None
    inav_grid: Grid | None = None
    mean_inavs: RealArray | None = None
    matches: RealArray | None = None
    left_out: Mapping[str, IntArray] = field(default_factory=dict)
    further_mm: RealArray | None = None
    continuous: bool = False
    self_navigated: bool = False
    chest_wall: RealArray | None = None

    @property
    def in_use(self) -> IntArray:
        """The indices of the beats that have a bin."""
        return np.flatnonzero(self.bins >= 0)

    @property
    def beat_noun(self) -> str:
        """What to call them."""
        return "frames" if self.continuous else "heartbeats"


@dataclass(frozen=True)
class Registration:
    """Nonrigid motion of each bin against bin 0.

    Attributes:
        grid: A grid of its own, over the scan's field of view.
        fields_mm: [bin, 3, slice, phase, read] float32. Fields pull: `bin(r) = reference(r + field(r))`. With the
            paper's registration, `bin` is already shifted so that its heart lies on the reference's.
        self_inavs: [bin, slice, phase, read] float32 magnitudes, made from each bin's imaging readouts.
        includes_translation: Whether the fields hold the heart's translation. Those of the paper's method do not.
    """

    grid: Grid
    fields_mm: RealArray
    self_inavs: RealArray
    includes_translation: bool = True


@dataclass(frozen=True)
class Result:
    """An image, and the motion behind it.

    Attributes:
        image: [slice, phase, read] complex64 at end-expiration, in the unit of the data.
        grid: The image's.
        motion: The correction that was applied: none, translation or nonrigid. It is less than was asked for if no
            breathing was found, or if nonrigid correction was impossible or no better.
        breathing: None if the motion was not tracked.
        registration: None unless estimated fields were applied.
        residuals: The relative data residual after each step of the final solve. To check a step takes a pass over the
            data, so the last is an estimate if the solve stopped by itself.
        doubts: Why the image may be unreliable; empty if nothing says so.
    """

    image: ComplexArray
    grid: Grid
    motion: str
    breathing: Breathing | None = None
    registration: Registration | None = None
    residuals: list[float] = field(default_factory=list)
    doubts: tuple[str, ...] = ()
