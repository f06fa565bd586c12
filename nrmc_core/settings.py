"""Every setting, once. Flags, chain XML, scanner JSON and the settings page derive from this.

Imports nothing heavy, so that the command line starts quickly.
"""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from nrmc_core.errors import InputError

MOST_BINS = 16


@dataclass(frozen=True)
class Setting:
    """How one setting is described, read from text and checked."""

    default: Any
    help: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    length: int = 0
    """A setting with a length holds that many numbers, or none to mean automatic."""
    local: bool = False
    """Concerns the machine or its files, so it is never accepted over the network."""

    @property
    def allowed(self) -> str:
        """The values it takes, in words."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        if isinstance(self.default, bool):
            return "true or false"
        if self.limits is None:
            return "text"
        span = f"from {self.limits[0]:g} to {self.limits[1]:g}"
        if self.length:
            return f"auto, or {self.length} numbers {span} separated by commas"
        return f"a {'whole ' * isinstance(self.default, int)}number {span}"

    def parse(self, value: object) -> Any:
        """The typed value of `value`, which may be text as people type it. Raises ValueError."""
        text = str(value).strip()
        if self.choices:
            return self.choices[self.choices.index(text.lower())]
        if isinstance(self.default, bool):
            return bool(("false", "true", "0", "1", "no", "yes", "off", "on").index(text.lower()) % 2)
        if self.limits is None:
            return text
        if not self.length:
            return self._number(text)
        parts = value if isinstance(value, Iterable) and not isinstance(value, str) else text.split(",")
        numbers = () if text.lower() in ("", "auto") else tuple(self._number(str(part)) for part in parts)
        if len(numbers) not in (0, self.length):
            raise ValueError(text)
        return numbers

    def _number(self, text: str) -> float:
        number = float(text)
        low, high = self.limits or (-math.inf, math.inf)
        whole = isinstance(self.default, int)
        if not low <= number <= high or (whole and not number.is_integer()):
            raise ValueError(text)
        return int(number) if whole else number


def _setting(default: Any, help: str, **details: Any) -> Any:
    return field(default=default, metadata={"setting": Setting(default, help, **details)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that steers a reconstruction. Values are checked, and text is converted, on construction."""

    # Method
    motion: str = _setting("nonrigid", "Motion correction to apply.", choices=("none", "translation", "nonrigid"))
    device: str = _setting("auto", "Where to compute.", choices=("auto", "cpu", "cuda"), local=True)
    memory_limit_gb: float = _setting(
        0.0, "A scan expected to need more is refused; 0 is the machine's or the container's memory.",
        unit="GB", limits=(0, 1e6), local=True,
    )  # fmt: skip
    virtual_coils: int = _setting(8, "Coils kept by coil compression; 0 keeps all.", limits=(0, 128))
    coil_map_resolution_mm: float = _setting(7.0, "Resolution of the coil maps.", unit="mm", limits=(2, 50))
    iterations: int = _setting(8, "FISTA steps of the final solve.", limits=(1, 1000))
    wavelet_weight: float = _setting(
        0.002, "Wavelet threshold, relative to the image's 99th percentile.", limits=(0, 1)
    )
    wavelet_shifts: int = _setting(4, "Placements of the wavelet that are averaged.", limits=(1, 8))
    tolerance: float = _setting(1e-2, "Bound on the relative error of the NUFFT and the warp.", limits=(3e-4, 3e-2))

    # Motion
    inav_iterations: int = _setting(4, "Conjugate-gradient steps for each iNAV.", limits=(1, 100))
    heart_centre_mm: tuple[float, ...] = _setting(
        (), "Centre of the heart as read, phase, slice, from the centre of the field of view.",
        unit="mm", limits=(-1000, 1000), length=3,
    )  # fmt: skip
    heart_radius_mm: float = _setting(50.0, "Radius of the region tracked in the iNAVs.", unit="mm", limits=(5, 300))
    bins: int = _setting(4, "Respiratory bins, each with a self-iNAV.", limits=(1, MOST_BINS))
    registration: str = _setting(
        "guided",
        "guided: shift beats within their bin, and register mean iNAVs, then self-iNAVs. "
        "paper: shift all beats to the reference, and register self-iNAVs alone.",
        choices=("guided", "paper"),
    )
    irregular_beats: str = _setting(
        "leave_out", "leave_out drops coughs and ectopic beats, and merges bins that are too small or too close.",
        choices=("leave_out", "keep"),
    )  # fmt: skip
    states: int = _setting(10, "Breathing states, each with a field of its own, after refinement.", limits=(2, 32))
    refinement_steps: int = _setting(
        14, "Steps of fitting the fields to the data, on each of two grids; 0 keeps demons' fields.", limits=(0, 200)
    )
    refinement_voxel_mm: float = _setting(4.0, "The finer of those two grids.", unit="mm", limits=(1, 20))
    save_motion: bool = _setting(False, "Also write each bin's field and self-iNAV as NIfTI.", local=True)

    # Input
    trajectory_units: str = _setting(
        "auto", "Unit of the trajectory. normalised reaches 0.5 at the edge of the encoded matrix.",
        choices=("auto", "normalised", "cycles_per_fov", "radians", "per_m", "per_cm", "per_mm", "rad_per_m"),
    )  # fmt: skip
    trajectory_axes: str = _setting(
        "auto", "Whether a normalised or radian trajectory is scaled axis by axis, or with one scale for all.",
        choices=("auto", "separate", "common"),
    )  # fmt: skip
    inav_trajectory_scale: str = _setting(
        "auto", "The matrix to which the iNAV's trajectory is scaled.", choices=("auto", "own", "imaging")
    )
    inav_marker: str = _setting(
        "auto", "What marks an iNAV readout: auto, flag23, flag28, space, or a counter and its value, as in set=1."
    )
    beat_order: str = _setting(
        "auto", "Which block opens a heartbeat.", choices=("auto", "imaging_first", "inav_first")
    )
    tick_ms: float = _setting(2.5, "Length of one time-stamp tick.", unit="ms", limits=(0.001, 1000))
    trajectory_file: str = _setting("", "File with the trajectory, for scans that carry none.", local=True)
    trajectory_match: str = _setting(
        "auto", "How readouts find their row in trajectory_file. auto goes by the shape of its array.",
        choices=("auto", "order", "counters"),
    )  # fmt: skip
    pick: str = _setting("", "One slice, echo or cardiac phase of several, by counter: slice=2 or contrast=1,phase=0.")
    reverse_kspace: bool = _setting(False, "Negate the trajectory, for an image that is mirrored along every axis.")
    shift_to_centre: bool = _setting(False, "Move data that are centred on the isocentre to the readouts' position.")
    spiked_readouts: str = _setting(
        "leave_out", "keep is for objects with true peaks far out in k-space, such as a grid phantom.",
        choices=("leave_out", "keep"),
    )  # fmt: skip

    # Images sent to the scanner
    preview: bool = _setting(True, "Online, send a quick translation-corrected series before the final one.")
    translation_series: bool = _setting(False, "Also make the translation-corrected volume, as its own series.")
    self_inav_series: bool = _setting(False, "Also send each bin's self-iNAV, as series of their own.")
    image_layout: str = _setting("slices", "One MRD image a slice, or one a volume.", choices=("slices", "volume"))
    image_format: str = _setting(
        "uint16", "Pixels of MRD images: uint16 within the scanner's range, or float.", choices=("uint16", "float")
    )

    def __post_init__(self) -> None:
        for name, setting in SETTINGS.items():
            value = getattr(self, name)
            try:
                object.__setattr__(self, name, setting.parse(value))
            except ValueError:
                raise InputError(f"Setting {name} cannot be {value!r:.60}: give {setting.allowed}.") from None

    @staticmethod
    def preset(name: str) -> "Settings":
        if name not in PRESETS:
            raise InputError(f"There is no preset {name!r:.60}: choose one of {', '.join(PRESETS)}.")
        return Settings(**PRESETS[name])

    def updated(self, values: Mapping[str, object]) -> "Settings":
        """A copy with these settings changed; an unknown name is an error that suggests the right one."""
        for name in values:
            if name not in SETTINGS:
                close = difflib.get_close_matches(name.lower(), SETTINGS, n=1)
                advice = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(SETTINGS)}."
                raise InputError(f"There is no setting {name!r:.60}. {advice}")
        changes: dict[str, Any] = dict(values)
        return replace(self, **changes)


SETTINGS: dict[str, Setting] = {entry.name: entry.metadata["setting"] for entry in fields(Settings)}

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"registration": "paper", "irregular_beats": "keep", "wavelet_shifts": 1, "iterations": 10},
    "fast": {"iterations": 4, "states": 5, "refinement_steps": 6, "refinement_voxel_mm": 5.0, "wavelet_shifts": 2},
}
