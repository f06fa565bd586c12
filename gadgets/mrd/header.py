"""The XML header, read leniently: unknown elements are ignored, and the settings may stand in for its encodings."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from gadgets.mrd.limits import LIMITS, require_within
from gadgets.mrd.noise_scan import NoiseScan
from gadgets.mrd.text import parse_xml
from gadgets.mrd.waveform import Waveform
from nrmc_core.data.scan import Grid

SHORTFALL = 0.15
"""A trajectory that ends this fraction short of the edge of the encoded space still fits it."""
OVERSHOOT = 0.05
"""Measured trajectories pass that edge a little."""
NORMALISED_PARAMETER = "nrmc_trajectory_units", "normalised"
"""The name and value of the user parameter by which a header states that unit."""
_PARAMETER_TYPES: dict[str, type] = {"userParameterLong": int, "userParameterDouble": float}
_VENDORS = {
    "Siemens": "siemens", "GE": r"\bge(hc|ms)?\b|general electric", "Philips": "philips", "Bruker": "bruker",
    "Canon": "canon|toshiba", "United Imaging": r"united|\buih\b",
}  # fmt: skip
_NEARLY_WHOLE = 0.05


@dataclass(frozen=True)
class Encoding:
    """One encoding space. Grids are (slice, phase, read), in mm."""

    encoded: Grid
    recon: Grid
    trajectory: str
    """The header's word for it, such as `cartesian` or `other`."""
    fov_was_in_metres: bool = False

    def check_limits(self, whose: str) -> None:
        encoded, recon = self.encoded, self.recon
        LIMITS.check_matrix(f"{whose} encoded matrix", encoded.shape)
        LIMITS.check_matrix(f"{whose} recon matrix", recon.shape)
        # The image passes through this size before it is cropped. Single slices are not resampled.
        axes = zip(encoded.shape, encoded.fov_mm, recon.shape, recon.fov_mm, strict=True)
        resampled = tuple(1 if n == m == 1 else max(m * wide / narrow, 1) for n, wide, m, narrow in axes)
        LIMITS.check_matrix(f"{whose} encoded field of view, in recon voxels,", resampled)


@dataclass(frozen=True)
class Header:
    """A parsed header. It may hold patient data, which is why its repr leaves the text out."""

    xml: bytes = field(repr=False)
    """As received."""
    encodings: tuple[Encoding | None, ...]
    """None for one without a usable encoded space."""
    coils: int | None
    """The receiver channels that the header states. The readouts have the last word."""
    user_parameters: dict[str, int | float | str] = field(repr=False)
    root: Element = field(repr=False, compare=False)
    """The element tree, without namespaces."""
    other_noise: NoiseScan | None = field(default=None, repr=False, compare=False)
    """The scan's noise measurement, if one was found in another group, file or connection."""
    waveforms: Iterable[Waveform] = field(default=(), repr=False, compare=False)
    """Each pass over it gives those that have come since the last, as the readouts are read."""

    def text(self, path: str, default: str = "") -> str:
        """The text at a path such as `subjectInformation/patientName`, or `default` if there is none."""
        return _text(self.root, path) or default

    def number(self, path: str) -> float:
        """The number at a path, or NaN."""
        return _number(self.text(path))

    def encoding_limit(self, space: int, counter: str, bound: str) -> int:
        """The `minimum`, `maximum` or `center` of a readout's counter in an encoding space; 0 if it states none."""
        return _whole(self.text(f"encoding[{space + 1}]/encodingLimits/{limit_name(counter)}/{bound}")) or 0

    def acceleration(self, space: int, counter: str) -> int:
        """The parallel imaging factor along a counter; 1 if it states none."""
        return _whole(self.text(f"encoding[{space + 1}]/parallelImaging/accelerationFactor/{limit_name(counter)}")) or 1

    @property
    def resonance_hz(self) -> float | None:
        """None unless it states one that an MRI scanner could have."""
        stated = self.number("experimentalConditions/H1resonanceFrequency_Hz")
        return stated if 1e6 <= stated <= 1e9 else None

    @property
    def repetition_s(self) -> float:
        return self.number("sequenceParameters/TR") / 1000

    @property
    def states_normalised(self) -> bool:
        """Of the trajectory that the readouts carry."""
        return NORMALISED_PARAMETER in self.user_parameters.items()

    @property
    def vendor(self) -> str:
        """The maker of the scanner, by its short name; empty for a simulator or one that is not known."""
        stated = self.text("acquisitionSystemInformation/systemVendor").lower()
        return next((name for name, pattern in _VENDORS.items() if re.search(pattern, stated)), "")

    @property
    def table_offset_mm(self) -> tuple[float, ...]:
        """LPS. Siemens' converter counts positions from the isocentre; plus this, they count from the landmark.

        The sign is that with which the converter added it to `position` before it had this field.
        """
        stated = (self.number(f"measurementInformation/relativeTablePosition/{axis}") for axis in "xyz")
        return tuple(value if math.isfinite(value) else 0.0 for value in stated)

    @property
    def measurement_id(self) -> str:
        return self.text("measurementInformation/measurementID")

    @property
    def dependencies(self) -> dict[str, str]:
        """The IDs of the measurements that this one names, by their type in lower case, such as `noise`."""
        named = self.root.iterfind("measurementInformation/measurementDependency")
        return {_text(each, "dependencyType").lower(): _text(each, "measurementID") for each in named}

    @property
    def is_adjustment(self) -> bool:
        """Siemens measures the noise within this prescan."""
        return self.text("measurementInformation/protocolName") in ("AdjCoilSens", "AdjQuietCoilSens")

    @property
    def coil_names(self) -> tuple[str, ...]:
        """In the order of the channels; empty if they have none."""
        return tuple(_text(each, "coilName") for each in self.root.iterfind("acquisitionSystemInformation/coilLabel"))


def parse_header(xml: bytes) -> Header:
    """Raises InputError unless `xml` is XML, and it and the sizes that it states are within the limits."""
    root = parse_xml(xml, "The scan's XML header")
    encodings = tuple(_encoding(element) for element in root.findall("encoding"))
    for encoding in filter(None, encodings):
        # The other limits wait for the settings, which may replace a placeholder.
        for name, grid in (("encoded", encoding.encoded), ("recon", encoding.recon)):
            if math.prod(grid.shape) > LIMITS.voxels:
                LIMITS.check_matrix(f"The header's {name} matrix", grid.shape)
    coils = _whole(_text(root, "acquisitionSystemInformation/receiverChannels"))
    require_within(coils or 0, LIMITS.coils, "The header states {} coils")
    return Header(xml, encodings, coils, _parameters(root), root)


def limit_name(counter: str) -> str:
    """The header's name for a readout's counter."""
    return counter.replace("kspace_encode_", "kspace_encoding_")


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _whole(text: str) -> int | None:
    """Converters compute counts in floating point."""
    number = _number(text)
    return round(number) if 0 <= number < math.inf and abs(number - round(number)) <= _NEARLY_WHOLE else None


def _encoding(element: Element) -> Encoding | None:
    encoded = _grid(element, "encodedSpace")
    if encoded is None:
        return None
    recon = _grid(element, "reconSpace") or encoded
    trajectory = _text(element, "trajectory").lower()
    # No scanner images less than a millimetre across, but some simulators write metres.
    if min(max(grid.fov_mm[1:]) for grid in (encoded, recon)) < 1:
        return Encoding(_from_metres(encoded), _from_metres(recon), trajectory, fov_was_in_metres=True)
    return Encoding(encoded, recon, trajectory)


def _from_metres(grid: Grid) -> Grid:
    if max(grid.fov_mm[1:]) >= 1:
        return grid
    # A 2D scan's thickness may be a placeholder of 1, which is no metre.
    return Grid(grid.shape, tuple(fov * 1000 if fov < 1 else fov for fov in grid.fov_mm))


def _grid(encoding: Element, space: str) -> Grid | None:
    sizes = [_number(_text(encoding, f"{space}/matrixSize/{axis}") or "1") for axis in "zyx"]
    fov_mm = [_number(_text(encoding, f"{space}/fieldOfView_mm/{axis}") or "0") for axis in "zyx"]
    if not all(map(math.isfinite, sizes)):
        return None
    shape = [round(size) for size in sizes]
    if shape[0] in (0, 1):
        shape[0], fov_mm[0] = 1, fov_mm[0] or 1.0
    if min(shape) < 1 or max(shape) == 1 or not all(0 < fov < math.inf for fov in fov_mm):
        return None
    return Grid(tuple(shape), tuple(fov_mm))


def has_fractional_matrix(header: Header, space: int) -> bool:
    """Whether rounding its encoded matrix took more than a rounding error away."""
    stated = (header.text(f"encoding[{space + 1}]/encodedSpace/matrixSize/{axis}", "1") for axis in "xyz")
    return any(_whole(size) is None for size in stated)


def _parameters(root: Element) -> dict[str, int | float | str]:
    parameters: dict[str, int | float | str] = {}
    for element in root.iterfind("userParameters//*[name]"):
        name, value = _text(element, "name"), _text(element, "value")
        parameters[name] = value
        with suppress(ValueError):  # A value that is not of its declared type stays text.
            parameters[name] = _PARAMETER_TYPES.get(element.tag, str)(value)
    return parameters
