"""Numbers and clock times in the cells of a text table, as any country writes them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from nrmc_core.arrays import RealArray

_NUMBER = re.compile(r"[-+\u2212]?(?:[0-9]{1,3}(?:[ '\u2019][0-9]{3})+|[0-9]|[.,][0-9])[0-9.,]*(?:[eE][-+]?[0-9]+)?")
_PLAIN = str.maketrans("\u2212", "-", " '\u2019")
_CLOCK = re.compile(
    r"(?:.{0,30}[ T_])??(?:([0-9]{1,2}):)?([0-9]{1,2}):([0-9]{2})(?:[.,:]([0-9]+))? ?(?:[AP]M)? ?"
    r"(?:Z|UTC|GMT|([-+])([0-9]{2}):?([0-9]{2})?)?",
    re.IGNORECASE,
)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf"}
_HOUR_S = 3600


def is_value(cell: str) -> bool:
    """A number or a clock time."""
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def numbers(cells: Sequence[str]) -> RealArray:
    """[row] NaN where there is none. The column as a whole shows whether a comma or a point groups thousands."""
    plain = [cell.translate(_PLAIN) if _NUMBER.fullmatch(cell) else "" for cell in cells]
    for mark in ",.":
        if _groups_thousands(plain, mark):
            plain = [cell.replace(mark, "") for cell in plain]
            break
    values = np.array([_number(cell.replace(",", ".")) for cell in plain])
    return np.where(np.isfinite(values), values, np.nan)


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    return math.nan


def _groups_thousands(cells: list[str], mark: str) -> bool:
    """Alone, 1,234 has a decimal comma. Beside 987 or 1,234.5 it has not."""
    grouped = re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?:[^0-9{mark}][0-9]*)?")
    marked = [cell for cell in cells if mark in cell]
    if not marked or not all(map(grouped.fullmatch, marked)):
        return False
    if any(cell.count(",") + cell.count(".") > 1 for cell in marked):
        return True
    return any(100 <= abs(_number(cell.replace(",", "."))) < 1000 for cell in cells if mark not in cell)


def clock_times_s(cells: Sequence[str]) -> RealArray:
    """[row] NaN where there is none. Dates are not read: the clock is followed past noon and midnight instead."""
    times_s, period_s = np.full(len(cells), np.nan), 12 * _HOUR_S
    for row, match in enumerate(map(_CLOCK.fullmatch, cells)):
        if match is None:
            continue
        hours, minutes, seconds, fraction, sign, zone_hours, zone_minutes = match.groups("")
        if hours or fraction:  # A bare 10:31 may lack its hours or its seconds.
            zone_s = int(f"{sign}1") * (int(zone_hours or 0) * _HOUR_S + int(zone_minutes or 0) * 60)
            times_s[row] = int(hours or 0) * _HOUR_S + int(minutes) * 60 + float(f"{seconds}.{fraction}") - zone_s
            period_s = period_s if hours else _HOUR_S
    known = np.isfinite(times_s)
    times_s[known] = np.unwrap(times_s[known], period=period_s)
    return times_s
