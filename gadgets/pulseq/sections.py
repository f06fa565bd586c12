"""Cut the text of a Pulseq file into its sections, and compute its signature."""

import hashlib
import io
import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from gadgets.mrd.limits import LIMITS, require_within
from gadgets.mrd.text import decode, is_wide
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError

SIGNATURE_LETTERS = 32
"""The hexadecimal digits of a signature that a scanner keeps, which is the length of an MD5 hash."""

_OLDEST, _NEWEST = (1, 2), (1, 5)
_OLD_RASTERS_S = {"GradientRasterTime": 1e-5, "RadiofrequencyRasterTime": 1e-6}
"""The raster times that formats before 1.4 imply."""
_BINARY = b"\x01pulseq\x02"
_COMMENT = re.compile(rb"\n[ \t]*#[^\n]*")
_TITLE = re.compile(rb"(?m)^[ \t]*(\[\w+\]|extension[ \t]+\w+[ \t]+[0-9]{1,9})[ \t]*$")
_SIGNATURE = b"\n[SIGNATURE]"


@dataclass(frozen=True)
class Sections:
    """The parts of a Pulseq file, with its tables still as text."""

    version: tuple[int, int]
    definitions: dict[str, str]
    bodies: dict[str, bytes]
    """The text of each section without its comments, by title. An extension's title is `extension NAME`."""
    extensions: dict[str, int]
    """The type number by which the blocks refer to each extension, by name."""
    stated_signature: str
    true_signature: str
    """The hash of the text as it is now. It differs from the stated one if the file was edited after signing."""

    def table(self, title: str, columns: int) -> RealArray:
        """Parse a section that holds only numbers into [row, column]. An absent section has no rows."""
        return parse_table(self.bodies.get(title, b""), title, columns)

    def numbers(self, name: str) -> list[float]:
        """Return the numbers with which a definition begins, or an empty list if it is absent or any is not finite."""
        text = self.definitions.get(name, "")
        # Commas are decimal in 0,256 and in 25,6 25,6, but part the numbers in 256,192.
        has_decimal_commas = "." not in text and re.search(r"(?<![\d,])0,\d|\d,\d+[\s;]+\d", text)
        words = re.split(r"[\s,;]+", text.replace(",", ".") if has_decimal_commas else text)
        numbers = []
        for word in words:
            try:
                numbers.append(float(word))
            except ValueError:
                break
        return numbers if np.isfinite(numbers).all() else []

    def raster_s(self, name: str) -> float:
        """Return the raster time with this name. Raises InputError if a file of format 1.4 or later lacks it."""
        stated = self.numbers(name) or [_OLD_RASTERS_S.get(name, 0) * (self.version < (1, 4))]
        if not 0 < stated[0] < 1:
            raise InputError(f"It lacks a usable definition of {name}, which its format requires.")
        return stated[0]


def read_sections(path: Path) -> Sections:
    """Read a Pulseq text file. Raises InputError, with a message that is meant to follow the file's name."""
    text = plain_text(_bytes_of(path))
    titles, bodies, extensions = list(_TITLE.finditer(text)), {}, {}
    for title, following in zip_longest(titles, titles[1:]):
        name, *extension = title[1].decode().split()
        if extension:
            name, extensions[extension[0]] = f"extension {extension[0]}", int(extension[1])
        if name in bodies:
            raise InputError(f"It has {name} twice.")
        bodies[name] = _COMMENT.sub(b"", text[title.end() : following and following.start()])
    if "[VERSION]" not in bodies or "[BLOCKS]" not in bodies:
        raise InputError("It has no [VERSION] or no [BLOCKS], so it is no Pulseq file of format 1.2 or later.")
    signature = _named_values(bodies.get("[SIGNATURE]", b""))
    stated, kind = signature.get("Hash", "").lower()[:SIGNATURE_LETTERS], signature.get("Type", "").lower()
    version, definitions = _version(_named_values(bodies["[VERSION]"])), _named_values(bodies.get("[DEFINITIONS]", b""))
    return Sections(version, definitions, bodies, extensions, stated, _signature(text, kind, stated))


def _bytes_of(path: Path) -> bytes:
    try:
        require_within(size := path.stat().st_size, LIMITS.sequence_bytes, "It has {} bytes")
        with path.open("rb") as file:
            given = file.read(size or LIMITS.sequence_bytes)  # A pipe has no size.
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    if given.startswith(_BINARY):
        raise InputError("It is in Pulseq's binary form. Save it as text.")
    return given


def plain_text(given: bytes) -> bytes:
    """Return the text with one byte for each ASCII character, no byte order mark, and Unix line ends."""
    if is_wide(given):
        given = decode(given).encode()
    return given.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def _named_values(body: bytes) -> dict[str, str]:
    """Parse lines that each hold a name and then any text, as those of [DEFINITIONS] do."""
    return dict(re.findall(r"(?m)^[ \t]*(\S+)[ \t]*(.*\S|)", decode(body[: LIMITS.text_bytes])))


def parse_table(body: bytes, title: str, columns: int) -> RealArray:
    """Parse a section's text into finite numbers [row, column]. Raises InputError, which names its `title`."""
    if not body.strip():
        return np.empty((0, columns))
    try:
        table = np.loadtxt(io.BytesIO(body), ndmin=2, encoding="latin-1")
    except ValueError as error:
        raise InputError(f"Its {title} is damaged or cut off: {str(error).partition(';')[0]:.120}.") from None
    if table.shape[1] != columns:
        raise InputError(f"Its {title} has {table.shape[1]} columns, where the format of its [VERSION] has {columns}.")
    if not (abs(table) < 1e15).all():
        raise InputError(f"Its {title} holds a number that is not finite, or absurdly large.")
    return table


def _version(stated: dict[str, str]) -> tuple[int, int]:
    major, minor = (stated.get(name, "") for name in ("major", "minor"))
    if not re.fullmatch(r"[0-9]{1,3}\.[0-9]{1,3}", f"{major}.{minor}"):
        raise InputError("Its [VERSION] states no major and minor number.")
    if not _OLDEST <= (version := (int(major), int(minor))) <= _NEWEST:
        raise InputError(f"It has format {major}.{minor}, and only 1.2 to 1.5 are read. Save it in one of those.")
    return version


def _signature(text: bytes, kind: str, stated: str) -> str:
    """Return the hash of the text before [SIGNATURE], by the algorithm `kind`.

    Some writers sign one more newline, and some sign Windows line ends. If any such variant gives the `stated` hash,
    that is returned.
    """
    end = text.rfind(_SIGNATURE) if _SIGNATURE in text else len(text)

    def digest(more: int, line_end: bytes) -> str:
        signed = memoryview(text)[: end + more] if line_end == b"\n" else text[: end + more].replace(b"\n", line_end)
        algorithm = kind if kind in ("sha1", "sha256") else "md5"
        return hashlib.new(algorithm, signed, usedforsecurity=False).hexdigest()[:SIGNATURE_LETTERS]

    fits = stated and any(digest(more, line_end) == stated for line_end in (b"\n", b"\r\n") for more in (0, 1))
    return stated if fits else digest(0, b"\n")
