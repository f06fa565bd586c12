"""What a site may choose of the sequence. Imports nothing heavy, so that the command line starts quickly."""

from dataclasses import dataclass
from typing import Literal

from nrmc_core.options import AUTO, Options, setting
from nrmc_core.sequence.systems import SYSTEMS


@dataclass(frozen=True, kw_only=True)
class SiteOptions(Options):
    """The scanner, and what it can read."""

    system: str = setting(
        "generic", "The scanner, which sets tesla, max_gradient and max_slew.", choices=tuple(SYSTEMS)
    )
    tesla: float | Literal["auto"] = setting(AUTO, "Field strength.", limits=(0.2, 7))
    max_gradient: float | Literal["auto"] = setting(AUTO, "Amplitude limit in mT/m.", limits=(1, 300))
    max_slew: float | Literal["auto"] = setting(AUTO, "Slew limit in T/m/s.", limits=(5, 1000))
    max_b1_ut: float | Literal["auto"] = setting(AUTO, "Limit of the RF's peak, in uT.", limits=(2, 100))
    asc: str = setting("", "The site's Siemens .asc file, to check stimulation and acoustic resonances.")
    resonances: str = setting("", "Acoustic bands as centre:width in Hz, as in 700:100,1164:250.")
    resonance_limit: float = setting(5.0, "The strongest tone allowed in such a band, in mT/m.", limits=(0, 300))
    format: str = setting(
        AUTO, "Of the file. auto is 1.5, or rotations for GE.", choices=(AUTO, "1.4", "1.5", "rotations")
    )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class ProtocolOptions(SiteOptions):
    """The scanner's options, and those of the coronary protocol."""

    size: str = setting(
        "paper", "The simulator's protocol to start from.", choices=("tiny", "demo", "small", "paper")
    )  # fmt: skip
    fov_mm: tuple[float, ...] = setting((), "Field of view as read,phase,slice.", limits=(30, 600), length=3)
    resolution_mm: float | Literal["auto"] = setting(AUTO, "Of the image, along every axis.", limits=(0.3, 20))
    acceleration: float = setting(1.0, "Undersampling of the cones, which shortens the scan as much.", limits=(1, 20))
    cones_per_beat: int = setting(18, "Imaging cones in each heartbeat.", limits=(2, 200))
    beats: int | Literal["auto"] = setting(
        AUTO, "Heartbeats. With fewer, each cone twists further.", limits=(2, 5000), whole=True
    )
    inav_resolution_mm: float | Literal["auto"] = setting(AUTO, "Of the iNAV.", limits=(2, 30))
    inav_undersampling: float | Literal["auto"] = setting(AUTO, "At the edge of the iNAV's k-space.", limits=(1, 30))

    readout_ms: float | Literal["auto"] = setting(AUTO, "Length of a cone.", limits=(0.3, 20))
    tr_ms: float | Literal["auto"] = setting(AUTO, "Repetition time.", limits=(1, 50))
    flip_degrees: float | Literal["auto"] = setting(AUTO, "Flip angle of the train.", limits=(1, 120))
    ramp_pulses: int = setting(10, "Pulses that lead into the train.", limits=(1, 100))
    t2_prep_ms: float = setting(40.0, "Echo time of the T2 preparation; 0 leaves it out.", limits=(0, 200))
    # At 1.5 T, the default nulls fat midway through the cones.
    fat_degrees: float = setting(150.0, "Flip angle of the fat saturation; 0 leaves it out.", limits=(0, 180))
    trigger_delay_ms: float = setting(550.0, "From the R wave to the first cone's TR.", limits=(0, 2000))
    heart_rate_bpm: float = setting(60.0, "For the scan time and the RF's mean strength.", limits=(20, 200))
