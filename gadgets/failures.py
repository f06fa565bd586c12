"""Keeps the failure of a lesser series from costing the final one."""

from collections.abc import Iterator
from contextlib import contextmanager

from gadgets.series import Series
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


@contextmanager
def warn_unless_final(series: Series, journal: Journal) -> Iterator[None]:
    """Errors pass for the final series, and become a warning for any other. A stop, being no Exception, passes."""
    try:
        yield
    except Exception as error:
        if series is Series.FINAL:
            raise
        journal.warn(Code.SERIES_FAILED, f"The {series.name.lower()} series is left out ({describe(error)}).")
