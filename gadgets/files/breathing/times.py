"""The time of each row of a text table."""

import re
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError

_UNITS = {
    "ms": (1e-3, "ms|msecs?|millis|millisec.*"),
    "us": (1e-6, "[uμ]s|[uμ]secs?|micros|microsec.*"),
    "ns": (1e-9, "ns|nsecs?|nanos|nanosec.*"),
    "min": (60.0, "mins?|minute[sn]?"),
    "s": (1.0, "s|secs?|seconds?|sekunden?"),
}
_TIME = re.compile("t|time.*|.*time|.*stamp|clock|elapsed|epoch|unix|zeit|temps|tiempo|tempo|tijd")
_UNIX_S = 1e9, 4e9
"""The Unix times of the years 2001 to 2096."""
_RATE_HZ = 0.5, 1e5
"""The plausible sampling rates. It is a judgement: the lower one still samples a breath of 4 s twice."""
_SHORTEST_RECORDING_S = 1.0
"""No breath fits into less. A spreadsheet's serial dates count in days, and span less if they are taken for seconds."""
_LONGEST_GUESSED_STEP_S = 0.5
"""It is a judgement. Times in whole milliseconds step by 1 or more, so they are not taken for seconds."""
_REMEDY = "Put the unit in its heading, as in time_ms, or give --set breathing_rate_hz=RATE."


class Unit(NamedTuple):
    """A unit of time, its length in seconds, and whether only the spacing of the rows suggests it."""

    name: str
    seconds: float
    is_guessed: bool = False


CLOCK = Unit("clock", 1.0)


def words(heading: str) -> list[str]:
    """Split a heading into its words in lower case, so that respTrigger_2 gives resp and trigger."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", heading).lower())


def names_time(heading: str) -> bool:
    """Whether a heading names a time. A unit alone does, but not one that follows another name, as in flow (l/min)."""
    parts = words(heading)
    return any(map(_TIME.fullmatch, parts)) or (len(parts) == 1 and _stated_unit(heading) is not None)


def is_monotonic(values: RealArray) -> bool:
    """Whether the values run one way, as times and row numbers do and breathing does not.

    Rows that are out of order still count if their values, once sorted, are evenly spaced.
    """
    values = values[np.isfinite(values)]
    steps, sorted_steps = np.diff(values), np.diff(np.sort(values))
    if not steps.any():
        return False
    is_even = np.mean(abs(sorted_steps - np.median(sorted_steps)) < 0.2 * np.median(sorted_steps)) > 0.9
    return bool(abs(np.sign(steps[steps != 0]).mean()) > 0.98 or is_even)


def counts_rows(values: RealArray) -> bool:
    """Whether the values are whole numbers that mostly step by one."""
    values = np.sort(values[np.isfinite(values)])
    return len(values) > 1 and not (values % 1).any() and np.mean(np.diff(values) == 1) > 0.75


def unit_of(heading: str, values: RealArray, what: str) -> Unit:
    """Return the unit of a column of times.

    It is the one in the heading; else the one that makes them Unix times of this century; else the largest that puts
    the samples at most `_LONGEST_GUESSED_STEP_S` apart.
    """
    if stated := _stated_unit(heading):
        return stated
    for name, (seconds, _) in _UNITS.items():
        if name != "min" and _UNIX_S[0] <= np.nanmedian(values) * seconds < _UNIX_S[1]:
            return Unit(f"Unix {name}", seconds)
    if counts_rows(values):
        raise InputError(f"In {what}, the times count in ones, which may be rows, s or ms. {_REMEDY}")
    step = np.median(np.diff(np.sort(values[np.isfinite(values)]))) or np.ptp(values[np.isfinite(values)]) / len(values)
    name = next((name for name in ("s", "ms", "us") if step * _UNITS[name][0] <= _LONGEST_GUESSED_STEP_S), "ns")
    return Unit(name, _UNITS[name][0], is_guessed=name != "s")


def _stated_unit(heading: str) -> Unit | None:
    for name, (seconds, pattern) in _UNITS.items():
        if any(re.fullmatch(pattern, word) for word in words(heading)):
            return Unit(name, seconds)
    return None


def row_times_s(stamps_s: RealArray, what: str) -> RealArray:
    """Return the seconds [row] since the earliest stamp, with NaN where a row has none.

    Rows that share the stamps of a coarse clock are spread evenly between its ticks.
    """
    rows = np.flatnonzero(np.isfinite(stamps_s))
    times_s = stamps_s - stamps_s[rows].min()
    distinct_s, firsts = np.unique(times_s[rows], return_index=True)
    if 4 * len(distinct_s) < 3 * len(rows):
        if len(distinct_s) < 3 or (np.diff(times_s[rows]) < 0).any():
            raise InputError(f"In {what}, the times stand still or start again. Keep one recording in the file.")
        # The first stamp had begun before its first row.
        anchors, distinct_s = firsts[1:], distinct_s[1:]
        places = np.arange(len(rows))  # A row without a stamp, such as an empty one, takes no time.
        step_s = np.median(np.diff(distinct_s) / np.diff(anchors))
        beyond = places - np.clip(places, anchors[0], anchors[-1])
        times_s[rows] = np.interp(places, anchors, distinct_s) + beyond * step_s
        times_s -= times_s[rows[0]]
    step_s = np.median(np.diff(np.unique(times_s[rows])))
    if not _RATE_HZ[0] <= 1 / step_s <= _RATE_HZ[1]:
        raise InputError(f"In {what}, the rows would be {step_s:.3g} s apart, which is implausible. {_REMEDY}")
    if (span_s := np.nanmax(times_s)) < _SHORTEST_RECORDING_S:
        raise InputError(f"In {what}, the rows would span only {span_s:.3g} s. Times in days are not read. {_REMEDY}")
    return times_s
