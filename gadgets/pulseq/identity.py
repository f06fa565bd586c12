"""Find the Pulseq file with which a scan was acquired, and check its signature.

Names that come from a header or a peer are only compared with those in the folder, and are never opened as paths.
"""

import re
from pathlib import Path

from gadgets.mrd.header import Header
from gadgets.pulseq.sections import SIGNATURE_LETTERS, Sections, plain_text
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_SIGNATURE_PARAMETER = re.compile(r"(?i)seq.*(variant|signature|hash|md5)|^(signature|hash|md5)$")
"""Matches the user parameters that may hold the signature.

One is tSequenceVariant, which Siemens' converter exports only with a parameter map of the site's own.
"""
_NAME_PARAMETER = re.compile(r"(?i)^tfree$|seq.*(name|file)")
_SIGNATURE = re.compile(f"[0-9a-f]{{{SIGNATURE_LETTERS}}}")
_NAME_ELEMENTS = "measurementInformation/sequenceName", "measurementInformation/protocolName"
_SIGNATURE_ELEMENTS = "sequenceParameters/sequence_type", "measurementInformation/sequenceName"
_END_BYTES = 2**14
"""How much of each end of a file is searched. Its name is defined near the start, and its signature ends it."""


class NoSequence(InputError):
    """The folder has no sequence for this scan. That is no error if the scan carries its own trajectory."""


def stated_signature(header: Header) -> str:
    """Return the sequence signature that the scan's header states, or an empty string."""
    texts = _header_texts(header, _SIGNATURE_PARAMETER, _SIGNATURE_ELEMENTS)
    return next((match[0] for text in texts if (match := _SIGNATURE.match(text.lower()))), "")


def check_signature(header: Header, sections: Sections, journal: Journal) -> None:
    """Raise InputError if the header has another file's signature, and warn if this file was edited after signing."""
    signature = stated_signature(header)
    if signature in ("", sections.true_signature):
        return
    if signature != sections.stated_signature:
        raise InputError(
            f"The sequence does not belong to this scan: the header has the signature {signature}, and the file "
            f"{sections.true_signature}. Give the file that was played; or insist with --set sequence_match=order."
        )
    journal.warn(
        Code.SEQUENCE_CHANGED,
        "The sequence has the scan's signature, but its text was changed after it was signed. If its gradients or "
        "timing were, the image is wrong.",
    )


def find_sequence(folder: Path, header: Header, name: str) -> Path:
    """Return the scan's file in `folder`, found by `name`, or else by the header's signature, or else by its names.

    Raises NoSequence if the header leads to none, and InputError if `name` matches none or a name matches several.
    """
    try:
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".seq" and path.is_file())
    except OSError as error:
        raise InputError(f"Cannot read the folder of sequences: {error.strerror}.") from None
    if not name and (signature := stated_signature(header)):
        if found := next(
            (path for path in files if _peek_definition(path, b"Hash").lower().startswith(signature)), None
        ):
            return found
        raise NoSequence(f"No sequence in the folder has the scan's signature, {signature}. Put its file there.")
    for wanted in filter(
        None, map(_bare_name, [name] if name else _header_texts(header, _NAME_PARAMETER, _NAME_ELEMENTS))
    ):
        named = [path for path in files if _bare_name(path.name) == wanted]
        named = named or [path for path in files if _bare_name(_peek_definition(path, b"Name")) == wanted]
        if len(named) > 1:
            raise InputError(
                f"{len(named)} sequences in the folder have the scan's name. Give its file's as sequence_name."
            )
        if named:
            return named[0]
    if name:
        raise InputError(f"No sequence in the folder has the name {name!r:.60} that sequence_name gives.")
    raise NoSequence(
        "The scan's header has no signature, and no name of a sequence in the folder. Name the scanner's protocol "
        "as the file, or set sequence_name."
    )


def _header_texts(header: Header, parameter: re.Pattern[str], elements: tuple[str, ...]) -> list[str]:
    """Return the values of the user parameters whose names match `parameter`, and the texts of the `elements`."""
    values = [str(value) for name, value in header.user_parameters.items() if parameter.search(name[:80])]
    return values + [header.text(path) for path in elements]


def _bare_name(name: str) -> str:
    """Return a name in lower case, without `.seq` and without the folders that a scanner may put before it."""
    return re.split(r"[/\\]", name)[-1].strip().casefold().removesuffix(".seq")


def _peek_definition(path: Path, key: bytes) -> str:
    """Return the value of `key` from the two ends of a file, or an empty string if it is absent or unreadable."""
    try:
        with path.open("rb") as file:
            start = file.read(_END_BYTES)
            file.seek(max(path.stat().st_size - _END_BYTES, 0))
            ends = plain_text(start) + b"\n" + plain_text(file.read(_END_BYTES))
    except OSError:
        return ""
    match = re.search(rb"(?m)^" + key + rb"[ \t]+(.*)", ends)
    return match[1].decode(errors="replace").strip() if match else ""
