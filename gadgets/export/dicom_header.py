"""The MRD header's patient, study and scanner data as DICOM attributes.

The header may hold any text, and DICOM's value representations are strict. Free text is made to fit. An identifier,
date, number or code that does not fit is dropped, since a repaired one would be a guess, or somebody else's.
"""

import re
import unicodedata
from collections.abc import Callable
from datetime import date, time
from functools import partial

from pydicom import Dataset
from pydicom.uid import generate_uid

from gadgets.mrd.header import Header
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

PATIENT_POSITIONS = "HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL"
_IDENTIFIERS = {
    "PatientName", "PatientID", "StudyID", "AccessionNumber", "StudyInstanceUID", "ReferringPhysicianName",
    "StationName",
}  # fmt: skip


def dataset_from(header: Header, journal: Journal) -> Dataset:
    """Return a dataset with the header's patient, study and scanner data.

    A study or a frame of reference that has no valid UID gets a new one.
    """
    dataset = Dataset()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    for keyword, (path, convert) in (_ALWAYS_PRESENT | _OPTIONAL).items():
        value = convert(header.text(path))
        if value or keyword in _ALWAYS_PRESENT:
            setattr(dataset, keyword, value)
        if not value and keyword in _IDENTIFIERS and header.text(path).strip():
            journal.warn(
                Code.IDENTIFIER_LEFT_OUT,
                f"The header's {keyword} is too long for DICOM or has characters that it forbids, and is left out.",
            )
    study, frame = dataset.StudyInstanceUID, _uid(header.text("measurementInformation/frameOfReferenceUID"))
    dataset.StudyInstanceUID = study or new_uid()
    dataset.FrameOfReferenceUID = frame if frame and frame != study else new_uid()
    return dataset


def new_uid() -> str:
    """Return a new DICOM UID. It is made from a random UUID, and so needs no registered root."""
    return generate_uid(prefix=None)


def _text(text: str, most_bytes: int) -> str:
    """Make text fit a DICOM string: replace control characters and backslashes, and cut it to `most_bytes`.

    A backslash would start a second value. DICOM's limits count characters, but many readers count bytes.
    """
    printable = "".join(" " if each == "\\" or unicodedata.category(each) == "Cc" else each for each in text)
    return printable.strip().encode()[:most_bytes].decode(errors="ignore").rstrip()


_short_text, _long_text = partial(_text, most_bytes=16), partial(_text, most_bytes=64)


def _identifier(text: str, most_bytes: int) -> str:
    """Return the text if it fits a DICOM string as it is, or an empty string."""
    return text.strip() if _text(text, most_bytes) == text.strip() else ""


_short_identifier, _long_identifier = partial(_identifier, most_bytes=16), partial(_identifier, most_bytes=64)


def _name(text: str) -> str:
    """Return a DICOM person's name: up to three spellings, split by =, each of five components, split by ^.

    It may lose separators and control characters. If it would lose anything else, an empty string is returned.
    """
    spellings = (_at_most(5, "^", spelling) for spelling in _at_most(3, "=", text).split("="))
    return _long_identifier(_text("=".join(spellings), len(text.encode())))


def _at_most(parts: int, separator: str, text: str) -> str:
    """Return `text` in at most so many `parts`, with any further separators turned into spaces."""
    return separator.join(part.replace(separator, " ") for part in text.split(separator, parts - 1))


def _date(text: str) -> str:
    """Return the date as YYYYMMDD, or an empty string. The year must come first, or the order would be a guess."""
    match = re.match(r"([12]\d{3})[-./]?(\d\d)[-./]?(\d\d)(?!\d)", text, re.ASCII)
    try:
        return f"{date(*map(int, match.groups())):%Y%m%d}" if match else ""
    except ValueError:
        return ""


def _time(text: str) -> str:
    try:
        parsed = time.fromisoformat(text)
    except ValueError:
        return ""
    return f"{parsed:%H%M%S.%f}".removesuffix(".000000")


def _positive(text: str) -> str:
    """Return a positive number as a decimal string, or an empty string. Converters write 0 for an unknown value."""
    try:
        number = float(text)
    except ValueError:
        return ""
    return f"{number:.8g}" if 1e-9 < number < 1e9 else ""


def _code(text: str) -> str:
    return text.upper() if re.fullmatch("[A-Za-z0-9_ ]{1,16}", text) else ""


def _sex(text: str) -> str:
    return _code(text)[:1] if _code(text) in ("M", "F", "O", "MALE", "FEMALE", "OTHER") else ""


def _patient_position(text: str) -> str:
    return _code(text) if _code(text) in PATIENT_POSITIONS else ""


def _uid(text: str) -> str:
    """Return the text if it is a valid UID, or an empty string. Its root must be 1 or 2, but not the example root
    2.999.
    """
    return text if len(text) <= 64 and re.fullmatch(r"(?!2\.999)[12](\.(0|[1-9][0-9]*))+", text) else ""


_ALWAYS_PRESENT: dict[str, tuple[str, Callable[[str], str]]] = {
    "PatientName": ("subjectInformation/patientName", _name),
    "PatientID": ("subjectInformation/patientID", _long_identifier),
    "PatientBirthDate": ("subjectInformation/patientBirthdate", _date),
    "PatientSex": ("subjectInformation/patientGender", _sex),
    "StudyInstanceUID": ("studyInformation/studyInstanceUID", _uid),
    "StudyDate": ("studyInformation/studyDate", _date),
    "StudyTime": ("studyInformation/studyTime", _time),
    "StudyID": ("studyInformation/studyID", _short_identifier),
    "AccessionNumber": ("studyInformation/accessionNumber", _short_identifier),
    "ReferringPhysicianName": ("studyInformation/referringPhysicianName", _name),
    "PatientPosition": ("measurementInformation/patientPosition", _patient_position),
    "Manufacturer": ("acquisitionSystemInformation/systemVendor", _long_text),
    "RepetitionTime": ("sequenceParameters/TR", _positive),
    "EchoTime": ("sequenceParameters/TE", _positive),
}
"""The header's path and the converter for each attribute that is written even if empty, as DICOM's type 2 asks."""

_OPTIONAL: dict[str, tuple[str, Callable[[str], str]]] = {
    "PatientWeight": ("subjectInformation/patientWeight_kg", _positive),
    "PatientSize": ("subjectInformation/patientHeight_m", _positive),
    "StudyDescription": ("studyInformation/studyDescription", _long_text),
    "BodyPartExamined": ("studyInformation/bodyPartExamined", _code),
    "AcquisitionDate": ("measurementInformation/seriesDate", _date),
    "AcquisitionTime": ("measurementInformation/seriesTime", _time),
    "ProtocolName": ("measurementInformation/protocolName", _long_text),
    "SequenceName": ("measurementInformation/sequenceName", _short_text),
    "ManufacturerModelName": ("acquisitionSystemInformation/systemModel", _long_text),
    "MagneticFieldStrength": ("acquisitionSystemInformation/systemFieldStrength_T", _positive),
    "InstitutionName": ("acquisitionSystemInformation/institutionName", _long_text),
    "StationName": ("acquisitionSystemInformation/stationName", _short_identifier),
    "FlipAngle": ("sequenceParameters/flipAngle_deg", _positive),
}
"""The same for the attributes that are left out if they are unknown."""
