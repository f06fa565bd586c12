"""Numbers and clock times in the cells of a text table. pandas parses them once a country's marks are replaced."""

import numpy as np
import pandas as pd

from nrmc_core.arrays import Array, RealArray

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf"}
_SPACE_BETWEEN_THOUSANDS = r"(?<=\d)(?<![\d.,]\d{3})(?<![.,]\d)(?<![.,]\d\d)[ '\u2019](?=\d{3}(?!\d))"
_DATE_OR_WORD = r"(?i)^.{0,30}?[ T_](?=\d\d?:\d\d)| ?(?:[AP]M|UTC|GMT)| (?=[-+]\d\d:?\d\d$)"
_MINUTES_AND_SECONDS = r"^(\d\d?:\d\d[.,]\d+)$"
"""Excel saves a time that has a fraction of a second in this form, without its hours."""
_HOUR_S = 3600


def is_value(cells: pd.Series) -> Array:
    """Tell for each cell whether it holds a clock time, or a number with any marks between its digits."""
    is_number = np.isfinite(_parsed(_without_spaces(cells).str.replace(r"[.,](?=\d)", "", regex=True)))
    return is_number | _as_clock(cells).notna().to_numpy()


def is_missing(cells: pd.Series) -> Array:
    """Tell for each cell whether it is empty or holds a usual word for a lost sample."""
    return cells.str.lower().isin(_MISSING).to_numpy()


def numbers(cells: pd.Series) -> RealArray:
    """Return the numbers [row] of a column, with NaN where a cell holds none."""
    cells = _without_spaces(cells)
    if mark := next((mark for mark in ",." if _groups_thousands(cells, mark)), None):
        cells = cells.str.replace(mark, "")
    return _parsed(cells.str.replace(",", "."))


def clock_times_s(cells: pd.Series) -> RealArray:
    """Return the seconds [row] since the first clock time of a column, with NaN where a cell holds none.

    Dates are not read, since 01/02 may be in January or February. The clock is unwrapped past noon and midnight.
    """
    clocks = _as_clock(cells)
    times_s, known = np.full(len(cells), np.nan), clocks.notna().to_numpy()
    if known.any():
        period_s = _HOUR_S if cells[known].str.count(":").min() == 1 else 12 * _HOUR_S
        times_s[known] = np.unwrap((clocks[known] - clocks[known].iloc[0]).dt.total_seconds(), period=period_s)
    return times_s


def _without_spaces(cells: pd.Series) -> pd.Series:
    return cells.str.replace(_SPACE_BETWEEN_THOUSANDS, "", regex=True).str.replace("\u2212", "-")


def _parsed(cells: pd.Series) -> RealArray:
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)


def _groups_thousands(cells: pd.Series, mark: str) -> bool:
    """Whether `mark` groups thousands in this column. Alone, 1,234 has a decimal comma; beside 987 it has not."""
    marked = cells[cells.str.contains(mark, regex=False)]
    is_grouped = marked.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?")
    if not is_grouped.any() or marked[~is_grouped].str.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?").any():
        return False
    others = abs(_parsed(cells.drop(marked.index).str.replace(",", ".")))
    return bool(marked[is_grouped].str.count("[.,]").max() > 1 or ((others >= 100) & (others < 1000)).any())


def _as_clock(cells: pd.Series) -> pd.Series:
    """Return each cell's time of day, on an arbitrary date. A bare 10:31 may lack hours or seconds, so it is NaT."""
    clocks = cells[cells.str.contains(":", regex=False)].str.replace(_DATE_OR_WORD, "", regex=True)
    clocks = clocks.str.replace(_MINUTES_AND_SECONDS, r"00:\1", regex=True)
    clocks = clocks[clocks.str.fullmatch(r"\d+:\d+:\d\d([.,:]\d+)?([-+Z][\d:]*)?")].str.replace(
        r"^(\d+:\d+:\d+)[,:]", r"\1.", regex=True
    )
    return pd.to_datetime("2000-01-01 " + clocks, format="ISO8601", utc=True, errors="coerce").reindex(cells.index)
