"""How a simulated scan is taken, and of whom.

Vectors are (slice, phase, read), and point to the head, the back and the subject's left.
"""

import math
from dataclasses import dataclass, replace

from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.sequence.cones import USUAL_READOUT_MS, USUAL_TR_MS
from nrmc_core.sequence.gradients import HZ_PER_TESLA
from nrmc_core.simulation.trajectories import CONES, STACKS, TRAJECTORIES

FRAME_READOUTS = 36
"""The readouts in one beat or frame of a scan without iNAVs, unless its trajectory sets them. They last about 0.2 s."""


@dataclass(frozen=True)
class Protocol:
    """The sequence and the receive array.

    Attributes:
        grid: The image's matrix and field of view.
        inav_grid: The iNAVs' grid, or None for a scan without them.
        beats: Heartbeats, each with its imaging readouts and one iNAV; or the frames of a continuous scan.
        coils: Receive coils.
        cones_per_beat: Imaging readouts in each beat.
        samples: The samples in each imaging cone; by default just enough for the field of view.
        undersampling: The undersampling factor of the imaging cones of all beats together; 1 is fully sampled.
        inav_undersampling: The factor at the edge of the iNAV's k-space; its centre is always fully sampled.
        states: Deformations computed for regular breathing; the time to simulate grows with states times coils.
        trajectory: cones, radial, centre_out, stack_of_stars or stack_of_spirals.
        continuous: Each frame follows the last at once, with no trigger.
        projections: Each beat's first readout is the same spoke, along the slice axis.
        sequential: A beat's readouts are neighbours in k-space, as when a stack's partitions are its outer loop.
    """

    grid: Grid
    inav_grid: Grid | None
    beats: int
    coils: int = 8
    cones_per_beat: int = 18
    samples: int | None = None
    undersampling: float = 1.0
    inav_undersampling: float = 4.0
    states: int = 20
    trajectory: str = CONES
    continuous: bool = False
    projections: bool = False
    sequential: bool = False

    def __post_init__(self) -> None:
        for name in ("beats", "coils", "cones_per_beat", "undersampling", "inav_undersampling", "states"):
            _require_at_least(name, getattr(self, name), 1)
        if self.samples is not None:
            _require_at_least("samples", self.samples, 2)
        if self.trajectory not in TRAJECTORIES:
            raise InputError(f"Cannot simulate {self.trajectory!r:.60}: give one of {', '.join(TRAJECTORIES)}.")
        if self.continuous and self.inav_grid:
            raise InputError("Cannot simulate a continuous scan with iNAVs: give None as its inav_grid.")

    def without_inav(self, trajectory: str = CONES, continuous: bool = False) -> "Protocol":
        """Return a protocol with the same grid and coils, but no navigator.

        A continuous scan lasts about half as long as this one would at one beat a second.

        Args:
            trajectory: Any that `Protocol` takes. In a stack, each beat runs once through the partitions.
            continuous: Each frame follows the last at once, with no trigger.
        """
        readouts = self.cones_per_beat if trajectory == CONES and not continuous else FRAME_READOUTS
        readouts = self.grid.shape[0] if trajectory in STACKS else readouts
        beats = round(500 * self.beats / (readouts * USUAL_TR_MS)) if continuous else self.beats
        return replace(
            self, inav_grid=None, trajectory=trajectory, continuous=continuous, beats=beats, cones_per_beat=readouts
        )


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
        depth_spread: Breaths are deeper or shallower than is typical by up to this share.
        rhythm_spread: Standard deviation of the interval between beats, as a share of it.
        chest_mm: Standard deviation, from breath to breath, of a lift of the chest that is apart from the belly's.
        sliding: The organs slide along the chest wall, rather than shear the tissue next to it.
        bulk_shift_mm: How far the whole body slips sideways over the scan.
        pulse_mm: In a continuous scan, about how far the heart's wall moves in as it contracts.
        belt: The subject wears a respiratory belt, and the scan has its recording.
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
    depth_spread: float = 0.15
    rhythm_spread: float = 0.03
    chest_mm: float = 0.0
    sliding: bool = False
    bulk_shift_mm: float = 0.0
    pulse_mm: float = 0.0
    belt: bool = False

    def __post_init__(self) -> None:
        for name in ("seed", "travel_mm", "noise", "sighs", "coughs", "ectopic_beats", "skipped_beats"):
            _require_at_least(name, getattr(self, name), 0)
        for name in ("depth_spread", "rhythm_spread", "chest_mm", "pulse_mm"):
            _require_at_least(name, getattr(self, name), 0)
        _require_at_least("heart_scale", self.heart_scale, 0.5)
        if self.rhythm_spread > 0.2:
            raise InputError(f"Cannot simulate with rhythm_spread = {self.rhythm_spread}: give at most 0.2.")


@dataclass(frozen=True)
class Scanner:
    """The sequence's timing, and the system imperfections to simulate. By default there are none.

    The default timing is the usual one of `nrmc sequence`.

    Attributes:
        readout_ms: Length of a cone, unless gradients of 40 mT/m and 150 T/m/s need longer.
        repetition_ms: From the start of one cone to that of the next.
        oversampling: The factor by which each readout is sampled above the Nyquist rate.
        inav_first: The iNAV opens each beat.
        slab_degrees: Turns of the slab from axial, about the scanner's x, y and z.
        delays_us: How late the x, y and z gradients run. The scan states the trajectory without them.
        fading: The transient decay: the share of the water signal that is lost over a beat's cones.
        recovery_s: With this time constant the signal returns between beats; 0 is at once.
        receiver_jump: The factor by which the receiver's gain changes, three fifths into the scan.
        breathes_on: The subject moves during each beat, and so between its cones and its iNAV.
        fat: The signal of relaxed fat, relative to blood. It is saturated before the cones, and recovers. With 0 it
            stays dark and on resonance.
        tesla: The field, which sets fat's frequency.
        centre_hz: Water's off-resonance at the heart.
        shim_hz: About how far that varies across the heart.
        arms: Arms lie beside the body, outside the field of view.
        position_mm: The slab's centre, from the isocentre and along its slice, phase and read.
        receiver_delay_us: How late the phase runs with which the receiver centres the slab.
    """

    readout_ms: float = USUAL_READOUT_MS
    repetition_ms: float = USUAL_TR_MS
    oversampling: float = 1.5
    inav_first: bool = False
    slab_degrees: tuple[float, float, float] = (0.0, 0.0, 0.0)
    delays_us: tuple[float, float, float] = (0.0, 0.0, 0.0)
    fading: float = 0.0
    recovery_s: float = 0.0
    receiver_jump: complex = 1
    breathes_on: bool = False
    fat: float = 0.0
    tesla: float = 1.5
    centre_hz: float = 0.0
    shim_hz: float = 0.0
    arms: bool = False
    position_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    receiver_delay_us: float = 0.0

    def __post_init__(self) -> None:
        for name in ("recovery_s", "fat"):
            _require_at_least(name, getattr(self, name), 0)
        _require_at_least("oversampling", self.oversampling, 1)
        _require_at_least("readout_ms", self.readout_ms, 0.1)
        _require_at_least("repetition_ms", self.repetition_ms, self.readout_ms)
        _require_at_least("tesla", self.tesla, 0.05)

    @property
    def resonance_hz(self) -> float:
        return HZ_PER_TESLA * self.tesla

    @property
    def fat_hz(self) -> float:
        """The chemical shift of fat from water, in Hz."""
        return -3.4e-6 * self.resonance_hz


def _require_at_least(name: str, value: float, least: float) -> None:
    if not least <= value < math.inf:
        raise InputError(f"Cannot simulate with {name} = {value}: give at least {least}.")


def _grids(shape: tuple[int, ...], inav_shape: tuple[int, ...], voxel_mm: float) -> tuple[Grid, Grid]:
    fov_mm = tuple(round(n * voxel_mm, 3) for n in shape)
    return Grid(shape, fov_mm), Grid(inav_shape, fov_mm)


ORDINARY_FLAWS = Scanner(
    slab_degrees=(32, 18, -47), delays_us=(-3.3, 5.2, 2.6), fading=0.25, recovery_s=1.0, breathes_on=True, fat=1.1,
    centre_hz=35, shim_hz=60, arms=True,
)  # fmt: skip
"""A scanner with an oblique slab, and its imperfections at sizes that are judged to be ordinary at 1.5 T."""
DEMO_FLAWS = replace(ORDINARY_FLAWS, slab_degrees=(15, 10, -20))
"""For scans that people look at. The body turns with the slab, and beyond 45 degrees a report lays it on its side."""
HEART_POSITION_MM = (20.0, -40.0, 30.0)
"""A usual place for an axial slab on the heart: toward the head, the front and the left."""

PROTOCOLS: dict[str, Protocol] = {
    "tiny": Protocol(*_grids((24, 44, 44), (16, 30, 30), 5.75), beats=40, coils=4, inav_undersampling=2, states=12),
    "demo": Protocol(*_grids((40, 80, 80), (20, 40, 40), 3.2), beats=80, coils=6, states=16),
    "small": Protocol(*_grids((52, 104, 104), (24, 48, 48), 2.5), beats=144),
    "paper": Protocol(*_grids((117, 234, 234), (32, 64, 64), 1.2), beats=610, inav_undersampling=9, states=40),
}
