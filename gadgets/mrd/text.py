"""XML and JSON as people and their programs save them, in whatever encoding."""

import codecs
import json
import re
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from gadgets.mrd.limits import LIMITS, LimitError, require_within
from nrmc_core.errors import InputError

_WIDE_OPENINGS = {
    "utf-32-le": re.compile(rb"\xff\xfe\0\0|[^\0]\0\0\0[^\0]\0\0\0"),
    "utf-32-be": re.compile(rb"\0\0\xfe\xff|\0\0\0[^\0]"),
    "utf-16-le": re.compile(rb"\xff\xfe|[^\0]\0[^\0]\0"),
    "utf-16-be": re.compile(rb"\xfe\xff|\0[^\0]\0[^\0]"),
}
_CODE_PAGE = re.compile(rb"""(?i)\s*<\?xml[^>]*encoding=["']((?:cp|windows|iso.?8859|gb|big5|shift|euc|koi8)[\w-]*)""")
# A string is matched so that it can be put back whole. Its end is optional, which keeps the search linear.
_STRING = r'("(?:\\.|[^"\\])*+"?)'
_COMMENT = re.compile(_STRING + r"|(?://|[#;%])[^\r\n]*|/\*.*?(?:\*/|\Z)|<!--.*?(?:-->|\Z)", re.DOTALL)
_LAST_COMMA = re.compile(_STRING + r"|,(?=\s*[}\]])", re.DOTALL)


class Pairs(list[tuple[str, Any]]):
    """A JSON object, in which a key may come twice."""


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, with or without a byte-order mark."""
    return next((name for name, opening in _WIDE_OPENINGS.items() if opening.match(data)), None)


def decode(data: bytes) -> str:
    """Writers often declare one encoding and use another, so the bytes decide."""
    if wide := wide_encoding(data):
        unit = len(" ".encode(wide))
        text = data[: len(data) // unit * unit].decode(wide, errors="replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = _decode_code_page(data.removeprefix(codecs.BOM_UTF8))
    return text.strip("\0\ufeff\x1a \t\r\n")


def _decode_code_page(data: bytes) -> str:
    if declared := _CODE_PAGE.match(data):
        with suppress(LookupError, UnicodeDecodeError):
            return data.decode(declared[1].decode())
    return data.decode("latin-1")


def parse_xml(data: bytes, what: str) -> Element:
    """The tree without namespaces. `what` names it in errors."""
    require_within(len(data), LIMITS.text_bytes, f"{what} has {{}} bytes")
    parser = DefusedXMLParser(target=_BoundedTree(what))
    try:
        parser.feed(decode(data))
        root: Element = parser.close()
    except DefusedXmlException:
        raise InputError(f"{what} declares XML entities, which are not accepted. Write their text in place.") from None
    except ParseError as error:
        raise InputError(f"{what} is not well-formed XML ({error}). Write or convert it again.") from None
    return root


class _BoundedTree(TreeBuilder):
    def __init__(self, what: str) -> None:
        super().__init__()
        self._what = what
        self._depth = self._elements = 0

    def start(self, tag: Any, attributes: Any, /) -> Element:
        self._depth += 1
        self._elements += 1
        if self._depth > LIMITS.xml_depth:
            raise LimitError(f"{self._what} is nested deeper than the limit of {LIMITS.xml_depth} elements.")
        if self._elements > LIMITS.xml_elements:
            raise LimitError(f"{self._what} has more than the limit of {LIMITS.xml_elements} elements.")
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def without_comments(text: str) -> str:
    """Of JSON, in the style of C, a shell, an INI file, MATLAB or XML."""
    return _COMMENT.sub(r"\1", text).strip()


def parse_json(data: bytes, what: str) -> object:
    """Comments and trailing commas are allowed. Objects are `Pairs`."""
    text = decode(data)
    if len(text) <= LIMITS.settings_file_bytes:  # No person writes more, and this is slow.
        text = _LAST_COMMA.sub(r"\1", without_comments(text))
    try:
        return json.loads(text, object_pairs_hook=Pairs)
    except RecursionError:
        raise LimitError(f"{what} are nested too deep, past the limit of Python's JSON reader.") from None
    except ValueError as error:
        raise InputError(f"{what} are not valid JSON ({error!s:.200}).") from None
