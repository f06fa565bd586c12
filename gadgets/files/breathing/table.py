"""A table of numbers in a CSV or text file, among whatever else its logger wrote above and below it.

pandas splits the rows. Each delimiter is tried in turn, because pandas' own guess (`csv.Sniffer`) takes a decimal comma
for the delimiter, and a title for the headings.
"""

import gzip
import io
import re
import unicodedata
import zlib
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import mode

import numpy as np
import pandas as pd

from gadgets.files.breathing.cells import is_missing, is_value
from gadgets.mrd.limits import LIMITS, require_within
from gadgets.mrd.text import decode
from nrmc_core.arrays import Array
from nrmc_core.errors import InputError

_NO_DELIMITER = "\x1e"
"""No line holds this character, since `str.splitlines` ends a line at it."""
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space", _NO_DELIMITER: "none"}
"""The delimiters and their names, in order of preference."""
_COMMENT = re.compile(r"\s*(?:#(?!N/A)|%|//)[#%/\s]*")
_SPACED_HEADING = re.compile(r'"[^"]*"|\S+(?: ?[(\[][^()\[\]]{0,20}[)\]])?')
_SAMPLE_LINES, _MOST_PREAMBLE_LINES, _MOST_HEADING_LINES = 400, 2000, 8
_TIED_SHARE = 0.97
"""Delimiters that read this share of the best one's digits are tied, so that a footer or a bad row cannot decide."""
_MOST_NUL_SHARE = 0.001
"""The share of NUL characters that a logger may leave in its text. Even compressed data have more."""


@dataclass(frozen=True)
class Table:
    headings: list[str]
    """Each column's heading, or an empty string. A second row of headings, such as units, follows in brackets."""
    columns: list[pd.Series]
    """The cells of each column, as text."""
    delimiter: str
    """The delimiter's name, such as comma, or that of a log's own format."""


def parse_table(lines: list[str], what: str) -> Table:
    """Find the delimiter, the first row of data and the headings above it. `what` names the file in errors."""
    filled = [line for line in lines if re.search("[0-9]", line) and not _COMMENT.match(line)]
    sample = filled[len(filled) // 2 :][:_SAMPLE_LINES]  # These lie well past any preamble.
    no_numbers = f"{what} holds no columns of numbers. Give a CSV or text file with a row for each sample."
    if not sample:
        raise InputError(no_numbers)
    delimiter = _delimiter(sample, what)
    if delimiter == "," and _has_decimal_commas(lines, sample):
        delimiter = _NO_DELIMITER
    width = mode(_cell_count(line, delimiter) for line in sample)
    values, words = _values_and_words(_split(sample, delimiter, what, width))
    is_numeric = values.sum(axis=0) > words.sum(axis=0)
    if not is_numeric.any():
        raise InputError(no_numbers)

    first = _first_data_line(lines, delimiter, is_numeric, what)
    body = [line for line in lines[first:] if not _COMMENT.match(line)]
    if 3 * sum(not line.strip() for line in body) > len(body):  # Double spacing. A few empty rows are lost samples.
        body = [line for line in body if line.strip()]
    rows = _split(body, delimiter, what, width)
    headings = _headings(lines[:first], delimiter, width, what)
    return Table(headings, [rows[place] for place in rows], _DELIMITERS[delimiter])


def read_lines(path: Path, what: str) -> list[str]:
    """Return the lines of a text file, which is unpacked if its name ends in .gz."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            data = file.read(LIMITS.table_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {what}: {getattr(error, 'strerror', None) or error}.") from None
    require_within(len(data), LIMITS.table_bytes, f"{what} has {{}} bytes or more")
    text = unicodedata.normalize("NFKC", decode(data))
    if not text or text.count("\0") > _MOST_NUL_SHARE * len(text):
        raise InputError(f"{what} is {'not text' if text else 'empty'}. Save or export the trace as CSV.")
    require_within(max(text.count("\n"), text.count("\r")), LIMITS.table_cells, f"{what} has {{}} lines")
    return text.replace("\0", "").splitlines()


def _cell_count(line: str, delimiter: str) -> int:
    unquoted = re.sub('"[^"]*"', "x", line)
    return len(unquoted.split()) if delimiter == " " else unquoted.count(delimiter) + 1


def _split(lines: list[str], delimiter: str, what: str, width: int) -> pd.DataFrame:
    """Return the cells [line, width] as text, with short lines padded and long ones cut."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    widest = max(width, *(line.count(delimiter) + 1 for line in lines))  # pandas pads every row to this.
    require_within(widest, LIMITS.table_columns, f"{what} has {{}} columns")
    require_within(len(lines) * widest, LIMITS.table_cells, f"{what} has {{}} cells")
    # A quotation that is left open would take in the lines that follow. The two marks that are added to each line
    # close it, cannot open one, and are stripped from the last cell below.
    text = "".join(f"{line}'\"\n" for line in lines)
    rows = pd.read_csv(
        io.StringIO(text),
        sep=delimiter,
        names=range(widest),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        low_memory=False,
    )
    return rows.iloc[:, :width].apply(lambda cells: cells.str.strip(" \t\"'"))


def _values_and_words(rows: pd.DataFrame) -> tuple[Array, Array]:
    """Return masks [row, column] of the numbers or times, and of other text. A missing sample is in neither."""
    cells = pd.Series(rows.to_numpy().ravel(), dtype=object)
    values = is_value(cells)
    return values.reshape(rows.shape), ~(values | is_missing(cells)).reshape(rows.shape)


def _delimiter(sample: list[str], what: str) -> str:
    """Pick a tab, semicolon or bar if it gives any values; else the delimiter that puts most digits into values."""
    digits = {}
    for delimiter in _DELIMITERS:
        counts = [_cell_count(line, delimiter) for line in sample]
        if delimiter == _NO_DELIMITER or 2 * sum(count > 1 for count in counts) >= len(counts):
            rows = _split(sample, delimiter, what, mode(counts))
            values, _ = _values_and_words(rows)
            digits[delimiter] = len(re.findall("[0-9]", "".join(rows.to_numpy()[values])))
        if delimiter in "\t;|" and digits.get(delimiter):
            return delimiter
    return next(each for each in digits if digits[each] >= _TIED_SHARE * max(digits.values()))


def _has_decimal_commas(lines: list[str], sample: list[str]) -> bool:
    """Whether rows such as 0,53 are one column. Their heading shows it, or else zeros that no whole number has."""
    number = re.compile(r"\s*(-?[0-9]+)(,[0-9]+)?\s*")
    if not all(map(number.fullmatch, sample)):
        return False
    first = next(place for place, line in enumerate(lines) if number.fullmatch(line))
    above = next((line for line in reversed(lines[:first]) if line.strip()), "")
    if "," in above:
        return False
    wholes = [float(row.partition(",")[0]) for row in sample]
    counts_up = wholes[0] != wholes[-1] and wholes == sorted(wholes)
    return any(re.search(r"^\s*-0,|,0[0-9]", line) for line in lines[first:]) or (bool(above) and not counts_up)


def _first_data_line(lines: list[str], delimiter: str, is_numeric: Array, what: str) -> int:
    """Find the first line that reaches every numeric column, and has a value but no words in them."""
    reach = np.flatnonzero(is_numeric)[-1] + 1
    candidates = (
        place
        for place, line in enumerate(lines)
        if re.search("[0-9]", line) and not _COMMENT.match(line) and _cell_count(line, delimiter) >= reach
    )
    places = list(islice(candidates, _MOST_PREAMBLE_LINES))
    values, words = _values_and_words(_split([lines[place] for place in places], delimiter, what, len(is_numeric)))
    is_data = values[:, is_numeric].any(axis=1) & ~words[:, is_numeric].any(axis=1)
    if not is_data.any():
        raise InputError(
            f"{what} has no row of numbers in its first {_MOST_PREAMBLE_LINES} lines. Remove the text above the table."
        )
    return places[is_data.argmax()]


def _headings(preamble: list[str], delimiter: str, width: int, what: str) -> list[str]:
    """Find the nearest row of words as wide as the data. NumPy writes it as a comment, and R one column short."""
    found: list[list[str]] = []
    nearest = [line for line in reversed(preamble) if line.strip()][:_MOST_HEADING_LINES]
    for line in sorted(nearest, key=lambda line: bool(_COMMENT.match(line))):
        cells = _heading_cells(line[mark.end() :] if (mark := _COMMENT.match(line)) else line, delimiter, width, what)
        cells = ["", *cells] if len(cells) == width - 1 > 1 else cells
        is_padded_title = width > 1 and not any(cells[1:])
        fits = len(cells) >= width and not any(cells[width:]) and not is_padded_title
        if fits and not is_value(pd.Series(cells, dtype=object)).any():
            found.append(cells[:width])
    if len(found) > 1 and all(len(cell.strip("()[]")) <= 5 for cell in found[0]) and all(found[1][1:]):
        return [f"{name} ({unit.strip('()[]')})" if unit else name for unit, name in zip(*found[:2], strict=True)]
    return found[0] if found else [""] * width


def _heading_cells(line: str, delimiter: str, width: int, what: str) -> list[str]:
    """Between spaces, a unit in brackets stays with its name, and two spaces part headings of several words."""
    if delimiter != " ":
        return list(_split([line], delimiter, what, _cell_count(line, delimiter)).iloc[0])
    cells = [cell.strip("\"'") for cell in _SPACED_HEADING.findall(line)]
    return re.split(r"\s{2,}", line.strip()) if len(cells) > width else cells
