"""Parse a scan's XML header leniently: unknown elements are ignored, and settings may stand in for its encodings."""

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
"""A trajectory still fits the encoded space if it ends this fraction short of the edge of k-space.

It is a judgement. It must admit a matrix that was rounded up, yet keep different units from fitting alike.
"""
OVERSHOOT = 0.05
"""A trajectory may pass that edge by this fraction. It is a judgement, since measured trajectories overshoot a little.
"""
NORMALISED_PARAMETER = "nrmc_trajectory_units", "normalised"
"""The name and value of the user parameter by which a header states that its trajectory is normalised."""
_PARAMETER_TYPES: dict[str, type] = {"userParameterLong": int, "userParameterDouble": float}
_VENDORS = {
    "Siemens": "siemens", "GE": r"\bge(hc|ms)?\b|general electric", "Philips": "philips", "Bruker": "bruker",
    "Canon": "canon|toshiba", "United Imaging": r"united|\buih\b",
}  # fmt: skip
_WHOLE_TOLERANCE = 0.05
"""A count this near a whole number is taken for it. It is a judgement, above rounding error and well below 0.5."""


@dataclass(frozen=True)
class Encoding:
    """One encoding space. Grids are (slice, phase, read), in mm."""

    encoded: Grid
    recon: Grid
    trajectory: str
    """The header's name for the type of trajectory, such as `cartesian` or `other`."""
    fov_was_in_metres: bool = False

    def check_limits(self, whose: str) -> None:
        """Raise LimitError if a matrix is too large. `whose` opens the message, as in "The header's"."""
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
    """The text as it was received."""
    encodings: tuple[Encoding | None, ...]
    """The encoding spaces in order, with None for any that lacks a usable matrix or field of view."""
    coils: int | None
    """The number of receiver channels that the header states. If the readouts have another, theirs is used."""
    user_parameters: dict[str, int | float | str] = field(repr=False)
    root: Element = field(repr=False, compare=False)
    """The element tree, without namespaces."""
    other_noise: NoiseScan | None = field(default=None, repr=False, compare=False)
    """The scan's noise measurement, if one was found in another group, file or connection."""
    waveforms: Iterable[Waveform] = field(default=(), repr=False, compare=False)
    """The scan's waveforms. Each pass over it gives those that have arrived, among the readouts, since the last pass.
    """

    def text(self, path: str, default: str = "") -> str:
        """Return the text at a path such as `subjectInformation/patientName`, or `default` if there is none."""
        return _text(self.root, path) or default

    def number(self, path: str) -> float:
        """Return the number at a path, or NaN if there is none."""
        return _number(self.text(path))

    def encoding_limit(self, space: int, counter: str, bound: str) -> int:
        """Return a counter's `minimum`, `maximum` or `center` in an encoding space, or 0 if none is stated."""
        return _whole_number(self.text(f"encoding[{space + 1}]/encodingLimits/{limit_name(counter)}/{bound}")) or 0

    def acceleration(self, space: int, counter: str) -> int:
        """Return the parallel imaging factor along a counter, or 1 if none is stated."""
        return (
            _whole_number(self.text(f"encoding[{space + 1}]/parallelImaging/accelerationFactor/{limit_name(counter)}"))
            or 1
        )

    @property
    def resonance_hz(self) -> float | None:
        """The proton frequency, or None unless it lies between 1 MHz and 1 GHz, which are 0.02 T and 23 T."""
        stated = self.number("experimentalConditions/H1resonanceFrequency_Hz")
        return stated if 1e6 <= stated <= 1e9 else None

    @property
    def repetition_s(self) -> float:
        """The TR, or NaN if none is stated."""
        return self.number("sequenceParameters/TR") / 1000

    @property
    def states_normalised(self) -> bool:
        """Whether the header says that the readouts' own trajectory is normalised, with the edge of k-space at 0.5."""
        return NORMALISED_PARAMETER in self.user_parameters.items()

    @property
    def vendor(self) -> str:
        """The short name of the scanner's maker, or an empty string for a simulator or an unknown maker."""
        stated = self.text("acquisitionSystemInformation/systemVendor").lower()
        return next((name for name, pattern in _VENDORS.items() if re.search(pattern, stated)), "")

    @property
    def table_offset_mm(self) -> tuple[float, ...]:
        """The table's offset in LPS. Added to a position from the isocentre, it gives one from the landmark.

        Siemens' converter counts positions from the isocentre. The sign is the one with which that converter added the
        offset to `position` before it had this field.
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
        """Whether this is Siemens' coil sensitivity prescan, which holds the noise measurement for later scans."""
        return self.text("measurementInformation/protocolName") in ("AdjCoilSens", "AdjQuietCoilSens")

    @property
    def coil_names(self) -> tuple[str, ...]:
        """The coils' names in the order of the channels, or an empty tuple if the header lists none."""
        return tuple(_text(each, "coilName") for each in self.root.iterfind("acquisitionSystemInformation/coilLabel"))


def parse_header(xml: bytes) -> Header:
    """Parse an XML header. Raises InputError if it is not XML, or if it or a size that it states is over a limit."""
    root = parse_xml(xml, "The scan's XML header")
    encodings = tuple(_encoding(element) for element in root.findall("encoding"))
    for encoding in filter(None, encodings):
        # The other limits wait for the settings, which may replace a placeholder.
        for name, grid in (("encoded", encoding.encoded), ("recon", encoding.recon)):
            if math.prod(grid.shape) > LIMITS.voxels:
                LIMITS.check_matrix(f"The header's {name} matrix", grid.shape)
    coils = _whole_number(_text(root, "acquisitionSystemInformation/receiverChannels"))
    require_within(coils or 0, LIMITS.coils, "The header states {} coils")
    return Header(xml, encodings, coils, _parameters(root), root)


def limit_name(counter: str) -> str:
    """Return the header's name for a readout's counter: `kspace_encode_step_1` is `kspace_encoding_step_1` there."""
    return counter.replace("kspace_encode_", "kspace_encoding_")


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _whole_number(text: str) -> int | None:
    """Parse a count, which a converter may have computed in floating point. Returns None if it is not nearly whole."""
    number = _number(text)
    return round(number) if 0 <= number < math.inf and abs(number - round(number)) <= _WHOLE_TOLERANCE else None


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
    """Convert a field of view from m to mm, if it is under 1 in the plane."""
    if max(grid.fov_mm[1:]) >= 1:
        return grid
    # A 2D scan's thickness may be a placeholder of 1, which is no metre.
    return Grid(grid.shape, tuple(fov * 1000 if fov < 1 else fov for fov in grid.fov_mm))


def _grid(encoding: Element, space: str) -> Grid | None:
    """Return the grid of `encodedSpace` or `reconSpace`, or None if its matrix or field of view is not usable."""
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
    """Whether the encoded matrix of this space has a size that is not nearly whole, such as 127.5."""
    stated = (header.text(f"encoding[{space + 1}]/encodedSpace/matrixSize/{axis}", "1") for axis in "xyz")
    return any(_whole_number(size) is None for size in stated)


def _parameters(root: Element) -> dict[str, int | float | str]:
    parameters: dict[str, int | float | str] = {}
    for element in root.iterfind("userParameters//*[name]"):
        name, value = _text(element, "name"), _text(element, "value")
        parameters[name] = value
        with suppress(ValueError):  # A value that is not of its declared type stays text.
            parameters[name] = _PARAMETER_TYPES.get(element.tag, str)(value)
    return parameters
