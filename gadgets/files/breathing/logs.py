"""Physiological logs that have a format of their own: Siemens' two, and that of BIDS. Each becomes a plain table."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from gadgets.files.breathing.table import Table, parse_table, read_lines
from gadgets.mrd.acquisition import DAY_MS
from gadgets.mrd.limits import LIMITS, require_within
from gadgets.mrd.text import Pairs, parse_json
from nrmc_core.arrays import Array
from nrmc_core.errors import InputError

_PMU_OPENING = re.compile(r"\s*1 [12] \d+ \d+ ")
"""A Siemens .resp file begins with four numbers that describe the recording, on the line of its samples."""
_PMU_COMMENT = re.compile(r"\b5002\b.*?(?:\b6002\b|$)")
_PMU_END, _PMU_LARGEST_SAMPLE = "5003", 4095
"""Samples have 12 bits. Greater numbers are codes, such as 5000 for a trigger, and take no time."""
_TICS_HEADING = re.compile(r"\s*ACQ_TIME_TICS\s+CHANNEL\s+VALUE")
_TICS_SAMPLE = re.compile(r"\s*(\d{1,12})\s+(\w+)\s+(-?\d{1,9})\s*")
"""A row with a fourth word marks a trigger, and its value is no sample."""
_TIC_MS = 2.5


def read_trace(path: Path, what: str) -> Table:
    """Read a file with a trace of the breathing, in any of the formats. `what` names the file in errors."""
    lines = read_lines(path, what)
    if any(map(_TICS_HEADING.match, lines)):
        return _siemens_tics(lines, what)
    if _PMU_OPENING.match(lines[0]) and (path.suffix.lower() == ".resp" or _footer_ms(lines, "Start") is not None):
        return _siemens_pmu(lines, what)
    table = parse_table(lines, what)
    sidecar = path.with_name(re.sub(r"(\.tsv)?(\.gz)?$", "", path.name, count=1) + ".json")
    return _with_sidecar(table, sidecar, what) if sidecar.is_file() and not any(table.headings) else table


def _siemens_tics(lines: list[str], what: str) -> Table:
    """The log that counts tics since midnight, with one row for each sample of each channel."""
    rows = [found.groups() for line in lines if (found := _TICS_SAMPLE.fullmatch(line))]
    channels = list(dict.fromkeys(channel for _, channel, _ in rows))
    breathing = next((each for each in channels if each.startswith("RESP")), None)
    if breathing is None:
        raise InputError(f"{what} is a Siemens log of {channels!r:.60}, with no RESP. Give the one named _RESP.log.")
    tics, values = np.array([(tic, value) for tic, channel, value in rows if channel == breathing], float).T
    return _table({"time_ms": np.unwrap(_TIC_MS * tics, period=DAY_MS), breathing: values}, "Siemens tics")


def _siemens_pmu(lines: list[str], what: str) -> Table:
    """The log with all samples on one line. Their rate differs between versions, so the footer's times give it."""
    words = _PMU_COMMENT.sub(" ", " ".join(lines)).split()[4:]
    words = words[: words.index(_PMU_END)] if _PMU_END in words else words
    require_within(len(words), LIMITS.table_cells, f"{what} has {{}} samples")
    values = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").to_numpy(float)
    columns = {"RESP": values[values <= _PMU_LARGEST_SAMPLE]}
    start_ms, stop_ms = _footer_ms(lines, "Start"), _footer_ms(lines, "Stop")
    if start_ms is not None and stop_ms is not None:
        columns["time_ms"] = np.linspace(0, (stop_ms - start_ms) % DAY_MS, len(columns["RESP"]), endpoint=False)
    return _table(columns, "Siemens PMU")


def _footer_ms(lines: list[str], moment: str) -> int | None:
    """The time since midnight at which the log came to this `moment`, Start or Stop."""
    pattern = re.compile(rf"Log{moment}MDHTime:\s*(\d{{1,9}})")
    return next((int(found[1]) for line in lines if (found := pattern.match(line))), None)


def _with_sidecar(table: Table, sidecar: Path, what: str) -> Table:
    """BIDS keeps the headings and the rate in a JSON file beside the columns."""
    about = parse_json("\n".join(read_lines(sidecar, f"The JSON file of {what}")).encode(), f"The JSON file of {what}")
    entries = dict(about) if isinstance(about, Pairs) else {}
    headings, rate_hz = entries.get("Columns"), entries.get("SamplingFrequency")
    has_headings = isinstance(headings, list) and len(headings) == len(table.columns)
    if not (has_headings and isinstance(rate_hz, int | float) and 0 < rate_hz < np.inf):
        raise InputError(
            f"The JSON file of {what} must give a SamplingFrequency, and the names of its {len(table.columns)} Columns."
        )
    times_s = _cells(np.arange(len(table.columns[0])) / rate_hz)
    return Table([*map(str, headings or ()), "time_s"], [*table.columns, times_s], table.delimiter)


def _table(columns: dict[str, Array], name: str) -> Table:
    return Table(list(columns), [_cells(values) for values in columns.values()], name)


def _cells(values: Array) -> pd.Series:
    return pd.Series([f"{value:.12g}" for value in values], dtype=object)
