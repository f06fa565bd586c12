"""Which Pulseq file a scan was acquired with. What a header or a peer says is compared, and never opened."""

import re
from pathlib import Path

from gadgets.mrd.header import Header
from gadgets.pulseq.sections import SIGNATURE_LETTERS, Sections, plain_text
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_SIGNATURE_PARAMETER = re.compile(r"(?i)seq.*(variant|signature|hash|md5)|^(signature|hash|md5)$")
"""Such as tSequenceVariant, which Siemens' converter exports only with a parameter map of the site's own."""
_NAME_PARAMETER = re.compile(r"(?i)^tfree$|seq.*(name|file)")
_SIGNATURE = re.compile(f"[0-9a-f]{{{SIGNATURE_LETTERS}}}")
_NAME_ELEMENTS = "measurementInformation/sequenceName", "measurementInformation/protocolName"
_SIGNATURE_ELEMENTS = "sequenceParameters/sequence_type", "measurementInformation/sequenceName"
_END_BYTES = 2**14
"""A file's name stands within so many of its start, and its signature of its end."""


class NoSequence(InputError):
    """The folder has none for this scan, which may need none."""


def stated_signature(header: Header) -> str:
    """Empty if it has none."""
    texts = _texts(header, _SIGNATURE_PARAMETER, _SIGNATURE_ELEMENTS)
    return next((match[0] for text in texts if (match := _SIGNATURE.match(text.lower()))), "")


def check_signature(header: Header, sections: Sections, journal: Journal) -> None:
    """Raises InputError if the header has that of another file."""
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
    """By `name` if one is given, else by the header's signature if it has one, else by the header's names."""
    try:
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".seq" and path.is_file())
    except OSError as error:
        raise InputError(f"Cannot read the folder of sequences: {error.strerror}.") from None
    if not name and (signature := stated_signature(header)):
        if found := next((path for path in files if _stated(path, b"Hash").lower().startswith(signature)), None):
            return found
        raise NoSequence(f"No sequence in the folder has the scan's signature, {signature}. Put its file there.")
    for wanted in filter(None, map(_bare, [name] if name else _texts(header, _NAME_PARAMETER, _NAME_ELEMENTS))):
        named = [path for path in files if _bare(path.name) == wanted]
        named = named or [path for path in files if _bare(_stated(path, b"Name")) == wanted]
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


def _texts(header: Header, parameter: re.Pattern[str], elements: tuple[str, ...]) -> list[str]:
    values = [str(value) for name, value in header.user_parameters.items() if parameter.search(name[:80])]
    return values + [header.text(path) for path in elements]


def _bare(name: str) -> str:
    """A scanner may state a path of its own."""
    return re.split(r"[/\\]", name)[-1].strip().casefold().removesuffix(".seq")


def _stated(path: Path, key: bytes) -> str:
    """Without reading all of the file. One that cannot be read states nothing."""
    try:
        with path.open("rb") as file:
            start = file.read(_END_BYTES)
            file.seek(max(path.stat().st_size - _END_BYTES, 0))
            ends = plain_text(start) + b"\n" + plain_text(file.read(_END_BYTES))
    except OSError:
        return ""
    match = re.search(rb"(?m)^" + key + rb"[ \t]+(.*)", ends)
    return match[1].decode(errors="replace").strip() if match else ""
