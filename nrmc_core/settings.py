"""Every setting, once. Flags, chain XML, scanner JSON and the settings page derive from this.

A stage takes only its own group. `Settings` inherits every group, and so will do for any stage.
Imports nothing heavy, so that the command line starts quickly.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from nrmc_core.errors import InputError
from nrmc_core.options import AUTO, Options, setting, settings_of

MOST_BINS = 16
"""Four times the paper's number. With more, a bin of a usual scan has too few beats for a self-iNAV."""
MOST_FADING, MOST_FAT_RECOVERY = 1.0, 2.0
"""At these sizes, a beat's last readout has a third of the first one's water, and the first has no fat."""
PLAIN_WAVELET_WEIGHT = 0.002
"""The threshold, relative to the image's 99th percentile, where it is not to follow the noise. It smooths little."""


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """What is to be done, and with what means."""

    motion: str = setting("nonrigid", "Motion correction to apply.", choices=("none", "translation", "nonrigid"))
    device: str = setting("auto", "Where to compute.", choices=("auto", "cpu", "cuda"), local=True)
    memory_limit_gb: float = setting(
        0.0, "A scan expected to need more is refused; 0 is the machine's or the container's memory.",
        unit="GB", limits=(0, 1e6), local=True,
    )  # fmt: skip
    tolerance: float = setting(1e-2, "Bound on the relative error of the NUFFT and the warp.", limits=(3e-4, 3e-2))


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions(Options):
    """For virtual coils and their maps."""

    virtual_coils: int = setting(8, "Coils kept by coil compression; 0 keeps all.", limits=(0, 128))
    coil_map_resolution_mm: float = setting(7.0, "Resolution of the coil maps.", unit="mm", limits=(2, 50))


@dataclass(frozen=True, kw_only=True)
class CorrectionOptions(Options):
    """For the flaws of a real scanner."""

    scanner_corrections: bool | Literal["auto"] = setting(
        AUTO, "Look for a scanner's flaws in the scan itself; auto does, except with registration=paper. "
        "If false, only those given as numbers are corrected.", switch=True,
    )  # fmt: skip
    gradient_delays_us: tuple[float, ...] = setting(
        (), "How late the x, y and z gradients run against the ADC; 0,0,0 corrects none.",
        unit="us", limits=(-200, 200), length=3,
    )  # fmt: skip
    beat_gains: bool = setting(True, "Find and undo each beat's own gain and phase.")
    inav_lag_ms: float | Literal["auto"] = setting(
        AUTO, "How long after its cones a beat's iNAV comes. auto finds the heart in the cones themselves.",
        unit="ms", limits=(-500, 500),
    )  # fmt: skip
    anatomy_extent: float | Literal["auto"] = setting(
        AUTO, "In fields of view, the width from which signal comes. What lies outside the first is removed.",
        limits=(1, 2),
    )  # fmt: skip
    off_resonance_hz: float | Literal["auto"] = setting(
        AUTO, "Water's frequency, from the scanner's. auto finds a smooth field. Either adds to field_map_file.",
        unit="Hz", limits=(-1000, 1000),
    )  # fmt: skip
    fading: float | Literal["auto"] = setting(
        AUTO, "The signal that water loses from a beat's first cone to its last, as a share of its mean.",
        limits=(-MOST_FADING, MOST_FADING),
    )  # fmt: skip
    fat_recovery: float | Literal["auto"] = setting(
        AUTO, "The signal that fat gains over that time, as a share of its mean.", limits=(0, MOST_FAT_RECOVERY)
    )

    @property
    def searches(self) -> bool:
        """Whether to look for flaws that are not given. With the paper's method, auto is resolved to false."""
        return self.scanner_corrections is not False


@dataclass(frozen=True, kw_only=True)
class SolveOptions(Options):
    """For the regularised solve."""

    iterations: int | Literal["auto"] = setting(
        AUTO, "FISTA steps of the final solve. auto stops when more would not help.", limits=(1, 1000), whole=True
    )
    stop_leeway: float = setting(
        1.0,
        "With iterations=auto, multiplies the energy of a step at which the solve stops.",
        limits=(0.01, 100),
    )
    wavelet_weight: float | Literal["auto"] = setting(
        AUTO,
        "Wavelet threshold, relative to the image's 99th percentile. "
        f"auto follows the noise, or is {PLAIN_WAVELET_WEIGHT} with the paper's registration.",
        limits=(0, 1),
    )
    wavelet_shifts: int = setting(4, "Placements of the wavelet that are averaged.", limits=(1, 8))

    def with_plain_threshold(self) -> Self:
        return replace(self, wavelet_weight=PLAIN_WAVELET_WEIGHT) if self.wavelet_weight == AUTO else self


@dataclass(frozen=True, kw_only=True)
class TrackingOptions(Options):
    """For following the heart, or whatever else is to be held still."""

    motion_source: str = setting(
        "auto", "What the breathing is read from. auto takes the first of these that the scan offers.",
        choices=("auto", "inav", "file", "pilot_tone", "belt", "projection", "centre", "imaging"),
    )  # fmt: skip
    region: str = setting(
        "heart", "What is followed: the heart or the ball at heart_centre_mm, or the whole field of view.",
        choices=("heart", "whole"),
    )  # fmt: skip
    inav_iterations: int = setting(4, "Conjugate-gradient steps for each iNAV.", limits=(1, 100))
    heart_centre_mm: tuple[float, ...] = setting(
        (), "Centre of the heart, or of another organ, as read, phase, slice from the centre of the field of view.",
        unit="mm", limits=(-1000, 1000), length=3,
    )  # fmt: skip
    heart_radius_mm: float = setting(50.0, "Radius of the region that is followed.", unit="mm", limits=(5, 300))


@dataclass(frozen=True, kw_only=True)
class BinningOptions(Options):
    """For sorting beats into respiratory bins."""

    bins: int = setting(4, "Respiratory bins, each with a self-iNAV.", limits=(1, MOST_BINS))
    irregular_beats: str = setting(
        "leave_out", "leave_out drops coughs and ectopic beats, and merges bins that are too small or too close.",
        choices=("leave_out", "keep"),
    )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class NonrigidOptions(Options):
    """For finding and refining the fields."""

    registration: str = setting(
        "guided",
        "guided: shift beats within their bin, and register mean iNAVs, then self-iNAVs. "
        "paper: shift all beats to the reference, and register self-iNAVs alone.",
        choices=("guided", "paper"),
    )
    states: int = setting(10, "Breathing states, each with a field of its own, after refinement.", limits=(2, 32))
    further_modes: int | Literal["auto"] = setting(
        AUTO, "Modes of motion beyond the three that follow the heart. auto keeps those that predict held-out data.",
        limits=(0, 3), whole=True,
    )  # fmt: skip
    refinement_steps: int = setting(
        14, "Steps of fitting the fields to the data, on each of two grids; 0 keeps demons' fields.", limits=(0, 200)
    )
    refinement_voxel_mm: float = setting(4.0, "The finer of those two grids.", unit="mm", limits=(1, 20))


@dataclass(frozen=True, kw_only=True)
class PulseqOptions(Options):
    """For a scan that a Pulseq file describes."""

    sequence_path: str = setting("", "The scan's Pulseq file, or a folder in which to find it.", local=True)
    sequence_name: str = setting("", "Its name in that folder, for a scan whose header does not tell.")
    sequence_part: str = setting(
        "auto", "The parts that make the image, as in 1,3, of a sequence with several. The refusal lists them. all "
        "also takes in every unlabelled echo.",
    )  # fmt: skip
    sequence_match: str = setting(
        "auto", "order gives each readout the sequence's next, whatever its counters and the signature say.",
        choices=("auto", "order"),
    )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class TrajectorySourceOptions(Options):
    """For finding a scan's trajectory."""

    trajectory_file: str = setting("", "File with the trajectory, for scans that carry none.", local=True)
    trajectory_match: str = setting(
        "auto", "How readouts find their row in trajectory_file. auto goes by the shape of its array. all goes by "
        "order, with rows for readouts that are left out too.", choices=("auto", "order", "counters", "all"),
    )  # fmt: skip
    trajectory_first_row: int = setting(0, "The row of trajectory_file at which the imaging starts.", limits=(0, 1e7))
    trajectory_samples: str = setting(
        "auto", "Where readouts and rows of trajectory_file differ in length: the shorter are pieces to join, or "
        "the kept samples start or end with the row, or span its time.",
        choices=("auto", "join", "start", "end", "resample"),
    )  # fmt: skip
    extra_readouts: str = setting(
        "refuse", "For readouts past the end of trajectory_file or of the sequence. repeat starts that again.",
        choices=("refuse", "leave_out", "repeat"),
    )  # fmt: skip
    kz_from: str = setting(
        "auto", "Where kz is: in the trajectory's third column, nowhere as in a 2D scan, or in a stack's counter.",
        choices=("auto", "trajectory", "none", "kspace_encode_step_2", "kspace_encode_step_1", "slice", "segment"),
    )  # fmt: skip
    centre_partition: int | Literal["auto"] = setting(
        AUTO,
        "That counter's value at kz = 0. auto is the header's, or half the matrix.",
        limits=(-1e4, 1e4),
        whole=True,
    )
    reversed_readouts: str = setting(
        "auto", "turn is for readouts with flag 22 whose samples run against their trajectory.",
        choices=("auto", "keep", "turn"),
    )  # fmt: skip


def _matrix(help: str) -> Any:
    return setting((), f"{help} as read, phase, slice.", limits=(1, 1e6), length=3, whole=True)


def _fov_mm(help: str) -> Any:
    return setting((), f"{help}, likewise.", unit="mm", limits=(0.01, 1e4), length=3)


@dataclass(frozen=True, kw_only=True)
class GridOptions(Options):
    """In place of the header's grids."""

    matrix: tuple[int, ...] = _matrix("The imaging's encoded matrix")
    fov_mm: tuple[float, ...] = _fov_mm("Its field of view")
    recon_matrix: tuple[int, ...] = _matrix("The image's matrix, which is the encoded one if that is given,")
    recon_fov_mm: tuple[float, ...] = _fov_mm("Its field of view")
    inav_matrix: tuple[int, ...] = _matrix("The iNAV's matrix")
    inav_fov_mm: tuple[float, ...] = _fov_mm("Its field of view")


@dataclass(frozen=True, kw_only=True)
class NoiseOptions(Options):
    """For finding a scan's noise."""

    noise_file: str = setting("", "ISMRMRD file with the noise measurement, in place of any other.", local=True)
    prewhitened: bool | Literal["auto"] = setting(
        AUTO, "The data come whitened by Gadgetron's NoiseAdjustGadget. auto tells by their noise level.", switch=True
    )


@dataclass(frozen=True, kw_only=True)
class UnitOptions(Options):
    """For reading a trajectory's numbers."""

    trajectory_units: str = setting(
        "auto", "Unit of the trajectory. normalised reaches 0.5 at the edge of the encoded matrix, and unit_edge 1.",
        choices=(
            "auto", "normalised", "unit_edge", "cycles_per_fov", "radians", "per_m", "per_cm", "per_mm", "rad_per_m",
            "rad_per_mm",
        ),
    )  # fmt: skip
    trajectory_axes: str = setting(
        "auto", "Whether a normalised or radian trajectory is scaled axis by axis, or with one scale for all.",
        choices=("auto", "separate", "common"),
    )  # fmt: skip
    inav_trajectory_scale: str = setting(
        "auto", "The matrix to which the iNAV's trajectory is scaled.", choices=("auto", "own", "imaging")
    )


@dataclass(frozen=True, kw_only=True)
class RhythmOptions(Options):
    """For telling heartbeats apart."""

    beat_order: str = setting("auto", "Which block opens a heartbeat.", choices=("auto", "imaging_first", "inav_first"))
    tick_ms: float = setting(2.5, "Length of one time-stamp tick.", unit="ms", limits=(1e-7, 1000))
    heartbeat_s: float | Literal["auto"] = setting(
        AUTO, "About how long a heartbeat lasts, to check the clock by. auto expects a person's.",
        unit="s", limits=(0.01, 1000),
    )  # fmt: skip
    frame_ms: float = setting(
        200.0, "About how long a frame lasts, in a scan without heartbeats.", unit="ms", limits=(1, 10_000)
    )
    frame_readouts: int | Literal["auto"] = setting(
        AUTO, "Readouts in a frame. A number also cuts a triggered scan that has no iNAVs.", limits=(1, 1e6), whole=True
    )


@dataclass(frozen=True, kw_only=True)
class RecordingOptions(Options):
    """For a record of the breathing that was made beside the scan."""

    breathing_file: str = setting("", "CSV or text file with a trace of the breathing.", local=True)
    breathing_column: str = setting("auto", "Its column with the breathing: a heading, or a number from 1.")
    breathing_rate_hz: float | Literal["auto"] = setting(
        AUTO, "Its rows a second. auto reads its column of times.", unit="Hz", limits=(0.1, 1e5)
    )
    breathing_start_s: float | Literal["auto"] = setting(
        AUTO, "How long after its first row the imaging began. auto matches it to the imaging data.",
        unit="s", limits=(-1e6, 1e6),
    )  # fmt: skip
    breathing_waveform: int | Literal["auto"] = setting(
        AUTO, "The id of the MRD waveform with the breathing, if it is not a usual one.", limits=(0, 65535), whole=True
    )


@dataclass(frozen=True, kw_only=True)
class AxisOptions(Options):
    """For the sign and the centre of k-space."""

    reverse_kspace: bool = setting(False, "Negate the trajectory, for an image that is mirrored along every axis.")
    trajectory_columns: str = setting(
        "auto", "The axis that each column of the trajectory follows, with a minus if it runs against it, as in "
        "phase,-read,slice. auto is read,phase,slice.",
    )  # fmt: skip
    shift_to_centre: bool = setting(False, "Move data that are centred on the isocentre to the readouts' position.")


@dataclass(frozen=True, kw_only=True)
class MeasuredOptions(Options):
    """For what a site has measured of its scanner."""

    girf_file: str = setting("", "File with the gradients' impulse response.", local=True)
    field_map_file: str = setting("", "NIfTI file with water's frequency in Hz.", local=True)


@dataclass(frozen=True, kw_only=True)
class InputOptions(
    MeasuredOptions, NoiseOptions, AxisOptions, RhythmOptions, UnitOptions, GridOptions, TrajectorySourceOptions,
    PulseqOptions, RecordingOptions,
):  # fmt: skip
    """All that steers the reading of a file or a stream."""

    inav_marker: str = setting(
        "auto", "What marks an iNAV readout: auto, flag23, flag28, flag24, flag26, space, or a counter and its value, "
        "as in set=1.",
    )  # fmt: skip
    ignore_flags: str = setting("", "Numbers of flags to disregard, as in 20,27: their readouts go into the image.")
    hdf5_group: str = setting("", "The group of an HDF5 file that holds the scan, if several could.", local=True)
    pick: str = setting(
        "", "One measurement, slice, echo, cardiac phase, repetition or set of several: measurement_uid=42, or "
        "contrast=1,phase=0. repetition=all and set=all put them into one image.",
    )  # fmt: skip
    skip_readouts: int = setting(0, "Imaging readouts to leave out at the start of the scan.", limits=(0, 1e7))
    skip_per_beat: int = setting(0, "The same, at the start of each heartbeat.", limits=(0, 1e4))
    spiked_readouts: str = setting(
        "leave_out", "keep is for objects with true peaks far out in k-space, such as a grid phantom.",
        choices=("leave_out", "keep"),
    )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    """Which images and files are made, and in what form."""

    preview: bool = setting(True, "Online, send a quick translation-corrected series before the final one.")
    translation_series: bool = setting(False, "Also make the translation-corrected volume, as its own series.")
    self_inav_series: bool = setting(False, "Also send each bin's self-iNAV, as series of their own.")
    state_series: bool = setting(False, "Also give the image at each respiratory bin, as one series and a 4D file.")
    image_layout: str = setting("slices", "One MRD image a slice, or one a volume.", choices=("slices", "volume"))
    image_format: str = setting(
        "uint16", "Pixels of MRD images: uint16 within the scanner's range, or float.", choices=("uint16", "float")
    )
    save_motion: bool = setting(
        False, "Also write the estimate, for --reuse, and each bin's field and self-iNAV as NIfTI.", local=True
    )


# A dataclass lists the fields of its last base first.
@dataclass(frozen=True, kw_only=True)
class Settings(
    OutputOptions, InputOptions, NonrigidOptions, BinningOptions, TrackingOptions, SolveOptions, CorrectionOptions,
    CalibrationOptions, RunOptions,
):  # fmt: skip
    """All that steers a reconstruction.

    Args:
        **values: Any of the settings in docs/settings.md, typed or as text. One out of range raises InputError.
    """

    @staticmethod
    def preset(name: str) -> "Settings":
        """The settings of the preset `name`: default, paper or fast."""
        if name not in PRESETS:
            raise InputError(f"There is no preset {name!r:.60}: choose one of {', '.join(PRESETS)}.")
        return Settings(**PRESETS[name])

    @property
    def moves_trace(self) -> bool:
        """Whether the motion source's trace is corrected to the time of the imaging readouts."""
        return self.searches if self.inav_lag_ms == AUTO else self.inav_lag_ms != 0

    @property
    def seeks_further_modes(self) -> bool:
        """Whether the motion model may have modes that the heart's position does not tell."""
        return self.searches if self.further_modes == AUTO else self.further_modes > 0

    def resolved(self) -> "Settings":
        """The settings as the stages take them. With the paper's method, what is auto follows the paper: the wavelet
        threshold is a plain one, and the scanner's imperfections are not searched for."""
        if self.registration != "paper":
            return self
        return replace(self.with_plain_threshold(), scanner_corrections=self.scanner_corrections is True)

    def with_preset(self, name: str) -> "Settings":
        """A copy with only those settings changed that the preset `name` changes."""
        Settings.preset(name)  # Refuses an unknown one.
        return self.updated(PRESETS[name])


SETTINGS = settings_of(Settings)

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"registration": "paper", "irregular_beats": "keep", "wavelet_shifts": 1, "iterations": 10},
    "fast": {"stop_leeway": 4.0, "states": 5, "refinement_steps": 6, "refinement_voxel_mm": 5.0, "wavelet_shifts": 2},
}
