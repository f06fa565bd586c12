"""Bytes as text, XML and JSON, as people and their programs save them."""

import codecs
import json
import math
import re
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import json5
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from gadgets.mrd.limits import LIMITS, LimitError, require_within
from nrmc_core.errors import InputError

_WESTERN_CODE_PAGES = ["cp1252", "latin_1"]
"""The candidates for text that declares no code page, or a wrong one. Given all that it knows, charset-normalizer takes
the one accent of a name such as Muñoz for another alphabet's. Latin-1 can read any bytes."""
_JSON5_CHARACTERS = 2**14
"""json5 takes about 40 µs a character, so longer text goes to Python's reader, which allows no comments."""
_COMMENT_OR_ESCAPE = re.compile(r"""(?:^|(?<=[\s,{]))(?://[^\r\n]*|/\*.*?(?:\*/|\Z))|\\(.)""", re.DOTALL)


class Pairs(list[tuple[str, Any]]):
    """A JSON object, in which a key may come twice."""


def is_wide(data: bytes) -> bool:
    """Whether the text is UTF-16 or UTF-32, with or without a byte-order mark."""
    return not json.detect_encoding(data).startswith("utf-8")


def decode(data: bytes) -> str:
    """The text, without a byte-order mark and without the NULs and white space around it.

    Writers often declare one encoding and use another, so bytes that are valid Unicode are read as such.
    """
    # An incremental decoder passes over the single NUL with which a peer may end UTF-16.
    decoder = codecs.getincrementaldecoder(json.detect_encoding(data))("replace" if is_wide(data) else "strict")
    try:
        text = decoder.decode(data, final=not is_wide(data))
    except UnicodeDecodeError:
        text = _decode_code_page(data.removeprefix(codecs.BOM_UTF8))
    return text.strip("\0\ufeff\x1a \t\r\n")


def _decode_code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes  # Few texts come here, so the command does not load this as it starts.
    from charset_normalizer.utils import any_specified_encoding

    # A declared code page is tried alone, because a name is too short for statistics to tell it from a Western one.
    declared = any_specified_encoding(data) or "cp1252"
    read_as = partial(from_bytes, data, threshold=math.inf)
    return str((read_as(cp_isolation=[declared]) or read_as(cp_isolation=_WESTERN_CODE_PAGES)).best())


def parse_xml(data: bytes, what: str) -> Element:
    """The tree of elements, without their namespaces. `what` names the document in errors.

    The parser is given text. From bytes it would refuse a header whose accents belie its declaration, or garble them,
    and it knows no code page of several bytes a character.
    """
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
    """Stops the parser as soon as the document is too deep or has too many elements."""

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


def parse_json(data: bytes, what: str) -> object:
    """JSON5, which allows comments and trailing commas. Objects are `Pairs`, and `what` names the text in errors."""
    text = decode(data)
    is_short = len(text) <= _JSON5_CHARACTERS
    # JSON5 drops a backslash that begins no escape, which would turn a Windows path into another name.
    if is_short and set("".join(_COMMENT_OR_ESCAPE.findall(text))) - set("\"'\\/bfnrtu"):
        raise InputError(f"{what} are not valid JSON: a backslash stands alone. In a path, write / or two backslashes.")
    try:
        return (json5.loads if is_short else json.loads)(text, object_pairs_hook=Pairs)
    except RecursionError:
        raise LimitError(f"{what} are nested too deep, past the limit of the JSON reader.") from None
    except ValueError as error:
        rule = "Comments are written // or /* */."
        if not is_short:
            rule = f"Text of over {_JSON5_CHARACTERS} characters may have no comments or trailing commas."
        reason = str(error).replace("<string>:", "line ")
        raise InputError(f"{what} are not valid JSON ({reason:.200}). {rule}") from None
