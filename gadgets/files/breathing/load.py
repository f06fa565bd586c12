"""Pick the breathing and its times out of a table's columns."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gadgets.files.breathing.cells import clock_times_s, is_missing, numbers
from gadgets.files.breathing.logs import read_trace
from gadgets.files.breathing.table import Table
from gadgets.files.breathing.times import CLOCK, counts_rows, is_monotonic, names_time, row_times_s, unit_of, words
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Recording
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import RecordingOptions

_BREATHING = re.compile("resp(?!ons)|rsp|belt|breath|bellow|chest|thora|abdom|pneum|atem|atmung")
_OTHER_SIGNAL = re.compile(r"trig|mark|\brate|peak|flag|event|phase|quality|bpm|ecg|ekg|puls|ppg|card")
_FEWEST_SAMPLES = 3
_MOST_UNREAD_SHARE = 0.1
"""More unreadable rows than this raise a warning. It is a judgement that lets a footer or a few bad rows pass."""


class _Column(NamedTuple):
    number: int
    heading: str
    values: RealArray
    """The number, or the clock time in seconds, of each row. It is NaN where the cell holds none."""
    is_clock: bool
    example: str

    @property
    def name(self) -> str:
        return self.heading[:60] or f"column {self.number}"

    @property
    def holds_times(self) -> bool:
        return self.is_clock or (names_time(self.heading) and not _BREATHING.search(self.heading.lower()))

    @property
    def distinct_count(self) -> int:
        return len(np.unique(self.values[np.isfinite(self.values)]))


def load_breathing(options: RecordingOptions, journal: Journal) -> Recording:
    """Read the respiratory trace in `options.breathing_file`, with its samples in order of time.

    If the column or the times are in doubt, this raises an InputError that names the setting which decides.
    """
    what = f"breathing_file {options.breathing_file!r}"
    table = read_trace(Path(options.breathing_file), what)
    columns = _columns(table)
    signal = _breathing_column(columns, options.breathing_column, what)
    if np.isfinite(signal.values).sum() < _FEWEST_SAMPLES:
        raise InputError(
            f"In {what}, {signal.name} has under {_FEWEST_SAMPLES} numbers; a cell is {signal.example!r}. "
            "Write plain numbers, or check breathing_column."
        )
    times_s, origin = _times_s([each for each in columns if each is not signal], signal, options, what, journal)

    known = np.isfinite(times_s) & np.isfinite(signal.values)
    times_s, places = np.unique(times_s[known], return_inverse=True)
    if len(times_s) < _FEWEST_SAMPLES:
        raise InputError(f"In {what}, under {_FEWEST_SAMPLES} rows have both a time and a number for {signal.name}.")
    values = np.bincount(places, signal.values[known]) / np.bincount(places)
    lost = table.columns[signal.number - 1][~known]
    if len(unread := lost[~is_missing(lost)].tolist()) > _MOST_UNREAD_SHARE * len(known):
        journal.warn(
            Code.BREATHING_ROWS_UNREAD,
            f"In {what}, {len(unread)} of {len(known)} rows have no time or number that can be read, and are left out. "
            f"The first has {unread[0]!r:.40} for {signal.name}.",
        )
    record = {"delimiter": table.delimiter, "column": signal.name, "times": origin, "samples": len(values)}
    rate_hz = round(1 / float(np.median(np.diff(times_s))), 2)
    journal.infer("breathing_file", record | {"rate_hz": rate_hz, "rows_left_out": len(lost)})
    if options.breathing_start_s == AUTO:
        return Recording("file", times_s, values, on_scan_clock=False)
    return Recording("file", times_s - options.breathing_start_s, values)


def _columns(table: Table) -> list[_Column]:
    columns = []
    for number, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True), start=1):
        is_clock = 2 * cells.str.contains(":", regex=False).sum() > (cells != "").sum()
        values = clock_times_s(cells) if is_clock else numbers(cells)
        columns.append(_Column(number, heading, values, is_clock, cells.iloc[len(cells) // 2][:40]))
    return columns


def _breathing_column(columns: list[_Column], wanted: str, what: str) -> _Column:
    """Pick the `wanted` column; else the one headed like breathing; else the only one that rises and falls."""
    listed = ", ".join(f"{each.number} {each.heading!r:.30}".removesuffix(" ''") for each in columns[:20])
    if wanted.lower() not in (AUTO, ""):
        exact = [each for each in columns if wanted.casefold() in (each.heading.casefold(), str(each.number))]
        found = exact or [each for each in columns if not wanted.isdigit() and wanted.lower() in each.heading.lower()]
        if len(found) != 1:
            raise InputError(
                f"In {what}, {len(found) or 'no'} columns match breathing_column {wanted!r:.60}. It has {listed}."
            )
        return found[0]
    possible = [each for each in columns if not (each.holds_times or is_monotonic(each.values))]
    plain = [each for each in possible if not _OTHER_SIGNAL.search(" ".join(words(each.heading)))]
    varying = [each for each in possible if each.distinct_count > 1]
    found = [each for each in plain if _BREATHING.search(each.heading.lower())]
    found = found or [each for each in plain if each.distinct_count > 1]
    if len(found) == 1:
        return found[0]
    if not varying:
        raise InputError(f"In {what}, no column of numbers rises and falls as breathing does. It has {listed}.")
    raise InputError(f"Say which column of {what} is the breathing, with --set breathing_column=NAME: {listed}.")


def _times_s(
    others: list[_Column], signal: _Column, options: RecordingOptions, what: str, journal: Journal
) -> tuple[RealArray, str]:
    """Return the seconds [row] since the first sample, or NaN, and their source in words for the journal."""
    unread = next((each for each in others if each.holds_times), None)
    others = [each for each in others if each.distinct_count >= _FEWEST_SAMPLES]
    if options.breathing_rate_hz != AUTO:
        index = next((each.values for each in others if counts_rows(each.values)), None)
        rows = np.arange(len(signal.values)) if index is None else index - np.nanmin(index)
        return rows / options.breathing_rate_hz, "breathing_rate_hz"
    timed = [each for each in others if each.holds_times]
    timed = timed or [each for each in others if is_monotonic(each.values) and not counts_rows(each.values)]
    if unread and not timed:
        raise InputError(
            f"In {what}, {unread.name} has no run of times that can be read; a cell is {unread.example!r}. Write plain "
            "numbers or clock times with seconds, or give --set breathing_rate_hz=RATE."
        )
    if not timed:
        raise InputError(f"{what} has no column of times. Give its rows a second with --set breathing_rate_hz=RATE.")
    column = max(timed, key=lambda each: (each.distinct_count, not counts_rows(each.values)))
    unit = CLOCK if column.is_clock else unit_of(column.heading, column.values, what)
    if unit.is_guessed:
        journal.warn(
            Code.BREATHING_UNIT_ASSUMED,
            f"In {what}, {column.name} is taken for times in {unit.name}. If it is not, put the unit in its heading "
            "or give breathing_rate_hz.",
        )
    stamps_s = (column.values - np.nanmin(column.values)) * unit.seconds
    return row_times_s(stamps_s, what), f"{column.name}, as {unit.name}"
