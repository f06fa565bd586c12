"""The XML header, read leniently: only the encoded space is required, and unknown elements are ignored."""

import codecs
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from nrmc_core.errors import InputError
from nrmc_core.scan import Grid

_PARAMETER_TYPES: dict[str, type] = {"userParameterLong": int, "userParameterDouble": float}
_CODE_PAGE = re.compile(rb"""(?i)\s*<\?xml[^>]*encoding=["']((?:cp|windows|iso.?8859|gb|big5|shift|euc|koi8)[\w-]*)""")


@dataclass(frozen=True)
class Encoding:
    """One encoding space. Grids are (slice, phase, read), in mm."""

    encoded: Grid
    recon: Grid
    trajectory: str
    """The header's word for it, such as `cartesian` or `other`."""
    fov_was_in_metres: bool = False


@dataclass(frozen=True)
class Header:
    """A parsed header. It may hold patient data, which is why its repr leaves the text out."""

    xml: bytes = field(repr=False)
    """As received."""
    encodings: tuple[Encoding, ...]
    coils: int | None
    """The receiver channels that the header states. The readouts have the last word."""
    user_parameters: dict[str, int | float | str] = field(repr=False)
    root: Element = field(repr=False, compare=False)
    """The element tree, without namespaces."""

    def text(self, path: str, default: str = "") -> str:
        """The text at a path such as `subjectInformation/patientName`, or `default` if there is none."""
        return _text(self.root, path) or default

    @property
    def resonance_hz(self) -> float | None:
        """None unless it states one that an MRI scanner could have."""
        with suppress(ValueError):
            if 1e6 <= (stated := float(self.text("experimentalConditions/H1resonanceFrequency_Hz"))) <= 1e9:
                return stated
        return None


def parse_header(xml: bytes) -> Header:
    """Raises InputError unless `xml` is an ISMRMRD header with one or more encodings, all of them usable."""
    root = parse_xml(xml, "The scan's XML header")
    encodings = tuple(_encoding(element) for element in root.findall("encoding"))
    if not encodings:
        raise InputError("The scan's XML header has no <encoding>. Give an ISMRMRD header with a matrix and a FOV.")
    coils = _text(root, "acquisitionSystemInformation/receiverChannels")
    return Header(xml, encodings, int(coils) if re.fullmatch("[0-9]{1,5}", coils) else None, _parameters(root), root)


def parse_xml(xml: bytes, what: str) -> Element:
    """The tree of `xml` without namespaces, whatever its encoding. `what` names it in errors."""
    try:
        root: Element = ElementTree.fromstring(_decode(xml))
    except DefusedXmlException:
        raise InputError(f"{what} declares XML entities, which are not accepted. Write their text in place.") from None
    except ParseError as error:
        raise InputError(f"{what} is not well-formed XML ({error}). Write or convert it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _decode(xml: bytes) -> str:
    # Writers often declare one encoding and use another, so the bytes decide.
    if xml.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = xml[: len(xml) // 2 * 2].decode("utf-16", errors="replace")
    else:
        try:
            text = xml.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = _decode_code_page(xml.removeprefix(codecs.BOM_UTF8))
    return text.strip("\0 \t\r\n")


def _decode_code_page(xml: bytes) -> str:
    if declared := _CODE_PAGE.match(xml):
        with suppress(LookupError, UnicodeDecodeError):
            return xml.decode(declared[1].decode())
    return xml.decode("latin-1")


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _encoding(element: Element) -> Encoding:
    encoded = _grid(element, "encodedSpace")
    if encoded is None:
        raise InputError(
            "The header's encodedSpace lacks a positive matrixSize or fieldOfView_mm. Correct it in the converter."
        )
    recon = _grid(element, "reconSpace") or encoded
    trajectory = _text(element, "trajectory").lower()
    # No scanner images less than a millimetre across, but some simulators write metres.
    if max(encoded.fov_mm[1:]) < 1:
        return Encoding(_from_metres(encoded), _from_metres(recon), trajectory, fov_was_in_metres=True)
    return Encoding(encoded, recon, trajectory)


def _from_metres(grid: Grid) -> Grid:
    # A 2D scan's thickness may be a placeholder of 1, which is no metre.
    return Grid(grid.shape, tuple(fov * 1000 if fov < 1 else fov for fov in grid.fov_mm))


def _grid(encoding: Element, space: str) -> Grid | None:
    try:
        shape = [int(float(_text(encoding, f"{space}/matrixSize/{axis}") or 1)) for axis in "zyx"]
        fov_mm = [float(_text(encoding, f"{space}/fieldOfView_mm/{axis}") or 0) for axis in "zyx"]
    except (ValueError, OverflowError):
        return None
    if shape[0] in (0, 1):
        shape[0], fov_mm[0] = 1, fov_mm[0] or 1.0
    if min(shape) < 1 or max(shape) == 1 or not all(0 < fov < math.inf for fov in fov_mm):
        return None
    return Grid(tuple(shape), tuple(fov_mm))


def _parameters(root: Element) -> dict[str, int | float | str]:
    parameters: dict[str, int | float | str] = {}
    for element in root.iterfind("userParameters//*[name]"):
        name, value = _text(element, "name"), _text(element, "value")
        parameters[name] = value
        with suppress(ValueError):  # A value that is not of its declared type stays text.
            parameters[name] = _PARAMETER_TYPES.get(element.tag, str)(value)
    return parameters
