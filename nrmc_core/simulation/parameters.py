"""How a simulated scan is taken, and of whom.

Vectors are (slice, phase, read), and point to the head, the back and the subject's left.
"""

import math
from dataclasses import dataclass

from nrmc_core.errors import InputError
from nrmc_core.scan import Grid


@dataclass(frozen=True)
class Protocol:
    """The sequence and the receive array.

    Attributes:
        grid: The imaging's.
        inav_grid: The iNAVs'.
        beats: Heartbeats, each with its cones and one iNAV.
        coils: Receive coils.
        cones_per_beat: Imaging readouts in each beat.
        samples: In each imaging cone; by default just enough for the field of view.
        undersampling: Of the imaging cones of all beats together; 1 is fully sampled.
        inav_undersampling: At the edge of the iNAV's k-space; its centre is always fully sampled.
        states: Deformations computed for regular breathing; the time to simulate grows with states times coils.
    """

    grid: Grid
    inav_grid: Grid
    beats: int
    coils: int = 8
    cones_per_beat: int = 18
    samples: int | None = None
    undersampling: float = 1.0
    inav_undersampling: float = 4.0
    states: int = 20

    def __post_init__(self) -> None:
        for name in ("beats", "coils", "cones_per_beat", "undersampling", "inav_undersampling", "states"):
            _require_at_least(name, getattr(self, name), 1)
        if self.samples is not None:
            _require_at_least("samples", self.samples, 2)


@dataclass(frozen=True)
class Subject:
    """Anatomy, breathing and noise.

    Attributes:
        seed: Varies all that is not named here.
        heart_centre_mm: From the centre of the field of view, along slice, phase and read.
        heart_scale: The heart's size, relative to a typical one.
        travel_mm: How far the heart sinks in a typical breath; 0 holds the breath.
        noise: Standard deviation relative to blood, in an image of this grid sampled exactly at the Nyquist rate.
        drift_mm: How far the heart's resting position sinks over the scan.
        sighs: Breaths of nearly twice the usual depth.
        coughs: Each throws two beats far out, and moves the body between their readouts.
        ectopic_beats: Each comes early, and catches the heart contracted.
        skipped_beats: Missed triggers, each doubling the interval before a beat.
        late_drift_mm: How far the heart's resting position sinks, besides, over the last quarter of the scan.
    """

    seed: int = 0
    heart_centre_mm: tuple[float, float, float] = (2.0, -12.0, 12.0)
    heart_scale: float = 1.0
    travel_mm: float = 12.0
    noise: float = 0.02
    drift_mm: float = 0.0
    sighs: int = 0
    coughs: int = 0
    ectopic_beats: int = 0
    skipped_beats: int = 0
    late_drift_mm: float = 0.0

    def __post_init__(self) -> None:
        for name in ("seed", "travel_mm", "noise", "sighs", "coughs", "ectopic_beats", "skipped_beats"):
            _require_at_least(name, getattr(self, name), 0)
        _require_at_least("heart_scale", self.heart_scale, 0.5)


def _require_at_least(name: str, value: float, least: float) -> None:
    if not least <= value < math.inf:
        raise InputError(f"Cannot simulate with {name} = {value}: give at least {least}.")


def _grids(shape: tuple[int, ...], inav_shape: tuple[int, ...], voxel_mm: float) -> tuple[Grid, Grid]:
    fov_mm = tuple(round(n * voxel_mm, 3) for n in shape)
    return Grid(shape, fov_mm), Grid(inav_shape, fov_mm)


PROTOCOLS: dict[str, Protocol] = {
    "tiny": Protocol(*_grids((24, 44, 44), (16, 30, 30), 5.75), beats=40, coils=4, inav_undersampling=2, states=12),
    "demo": Protocol(*_grids((40, 80, 80), (20, 40, 40), 3.2), beats=80, coils=6, states=16),
    "small": Protocol(*_grids((52, 104, 104), (24, 48, 48), 2.5), beats=144),
    "paper": Protocol(*_grids((117, 234, 234), (32, 64, 64), 1.2), beats=610, inav_undersampling=9, states=40),
}
