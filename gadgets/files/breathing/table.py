"""A table of numbers in a CSV or text file, among whatever else its writer put there.

`csv.Sniffer` is of no use here: it takes a decimal comma for the delimiter, and a title for the headings.
"""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from statistics import mode

from gadgets.files.breathing.cells import is_missing, is_value
from gadgets.mrd.limits import LIMITS, require_within
from gadgets.mrd.text import decode
from nrmc_core.errors import InputError

_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space", "\0": "none"}
"""In order of preference. No line holds the last."""
_COMMENT = re.compile(r"\s*(?:#(?!N/A)|%|//)[#%/\s]*")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: ?[(\[][^()\[\]]{0,20}[)\]])?')
_SAMPLE_LINES, _MOST_HEADING_LINES = 400, 8
_STRAY_NULS = 0.001
"""The share that a logger may leave in its text. Even compressed data have more."""


@dataclass(frozen=True)
class Table:
    headings: list[str]
    """For each column; empty if it has none. A second row of headings, such as units, follows in brackets."""
    columns: list[Sequence[str]]
    delimiter: str
    """In words."""


def read_table(path: Path, what: str) -> Table:
    """`what` names it in errors."""
    lines = _lines(path, what)
    filled = [line for line in lines if re.search("[0-9]", line) and not _COMMENT.match(line)]
    sample = filled[len(filled) // 2 :][:_SAMPLE_LINES]  # Well past any preamble.
    delimiter = max(_DELIMITERS, key=lambda each: _delimiter_score(sample, each))
    if delimiter == "," and _is_one_column(lines, filled):
        delimiter = "\0"
    rows = [_cells(line, delimiter) for line in sample]
    width = mode(map(len, rows)) if rows else 0
    require_within(width, LIMITS.table_columns, f"{what} has {{}} columns")
    value_columns = [
        place
        for place, cells in zip(range(width), zip_longest(*rows, fillvalue=""), strict=False)
        if sum(map(is_value, cells)) > sum(not (is_value(cell) or is_missing(cell)) for cell in cells)
    ]
    first = next((number for number, line in enumerate(lines) if _is_data(line, delimiter, value_columns)), None)
    if first is None:
        raise InputError(f"{what} holds no columns of numbers. Give a CSV or text file with a row for each sample.")
    body = [line for line in lines[first:] if not _COMMENT.match(line)]
    if 3 * sum(not line.strip() for line in body) > len(body):  # Double spacing. A few empty rows are lost samples.
        body = [line for line in body if line.strip()]
    require_within(len(body) * width, LIMITS.table_cells, f"{what} has {{}} cells")
    rows = [[*_cells(line, delimiter), *[""] * width][:width] for line in body]
    headings = _headings(lines[:first], delimiter, width)
    return Table(headings, list(zip(*rows, strict=True)), _DELIMITERS[delimiter])


def _lines(path: Path, what: str) -> list[str]:
    try:
        with path.open("rb") as file:
            data = file.read(LIMITS.table_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {what}: {error.strerror}.") from None
    require_within(len(data), LIMITS.table_bytes, f"{what} has {{}} bytes or more")
    text = unicodedata.normalize("NFKC", decode(data))
    if not text or text.count("\0") > _STRAY_NULS * len(text):
        raise InputError(f"{what} is {'not text' if text else 'empty'}. Save or export the trace as CSV.")
    require_within(max(text.count("\n"), text.count("\r")), LIMITS.table_cells, f"{what} has {{}} lines")
    return text.replace("\0", "").splitlines()


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = _SPACED_CELL.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'") for cell in cells]


def _delimiter_score(sample: list[str], delimiter: str) -> tuple[bool, float]:
    """Whether the delimiter gives any values; and how much of the text is then in them. A tab or semicolon is sure."""
    rows = [_cells(line, delimiter) for line in sample]
    if not rows or (delimiter != "\0" and 2 * sum(len(row) > 1 for row in rows) < len(rows)):
        return False, -1.0
    digits = sum(len(re.findall("[0-9]", cell)) for row in rows for cell in row if is_value(cell))
    return digits > 0, float("inf") if delimiter in "\t;|" else digits


def _is_one_column(lines: list[str], filled: list[str]) -> bool:
    """Whether rows such as 0,53 have a decimal comma: by their heading, or else by zeros that no whole number has."""
    rows = [line.strip() for line in filled[len(filled) // 2 :]]
    if not all(re.fullmatch("-?[0-9]+(,[0-9]+)?", row) for row in rows[:_SAMPLE_LINES]):
        return False
    first = next(number for number, line in enumerate(lines) if is_value(line.strip()))
    above = next((line for line in reversed(lines[:first]) if line.strip()), "")
    if "," in above:
        return False
    wholes = [row.partition(",")[0] for row in rows[:_SAMPLE_LINES]]
    counts_up = len(wholes) > 1 and wholes[0] != wholes[-1] and wholes == sorted(wholes, key=float)
    return any(re.search("^-0,|,0[0-9]", row) for row in rows) or (bool(above) and not counts_up)


def _is_data(line: str, delimiter: str, value_columns: list[int]) -> bool:
    cells = _cells(line, delimiter)
    if _COMMENT.match(line) or not value_columns or len(cells) <= value_columns[-1]:
        return False
    cells = [cells[place] for place in value_columns]
    return any(map(is_value, cells)) and all(is_value(cell) or is_missing(cell) for cell in cells)


def _headings(preamble: list[str], delimiter: str, width: int) -> list[str]:
    """The nearest row of words that is as wide as the data. NumPy writes it as a comment, and R one column short."""
    found: list[list[str]] = []
    nearest = [line for line in reversed(preamble) if line.strip()][:_MOST_HEADING_LINES]
    for line in sorted(nearest, key=lambda line: bool(_COMMENT.match(line))):
        cells = _cells(line[mark.end() :] if (mark := _COMMENT.match(line)) else line, delimiter)
        if delimiter == " " and len(cells) > width:
            cells = re.split(r"\s{2,}", line.strip())
        cells = ["", *cells] if len(cells) == width - 1 > 1 else cells
        is_padded_title = width > 1 and not any(cells[1:])
        if len(cells) >= width and not any(cells[width:]) and not is_padded_title and not any(map(is_value, cells)):
            found.append(cells[:width])
    if len(found) > 1 and all(len(cell.strip("()[]")) <= 5 for cell in found[0]) and all(found[1][1:]):
        return [f"{name} ({unit.strip('()[]')})" if unit else name for unit, name in zip(*found[:2], strict=True)]
    return found[0] if found else [""] * width
