"""What the commands show the user: the log and progress of a run, tables of labelled rows, and a fallback's error."""

import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext

import typer

from gadgets.status import Status
from gadgets.transports.log import log_lines, printable
from nrmc_core.runtime.journal import Journal

_LABEL_WIDTH = 28
_TEXT_WIDTH = 88
"""With the indent and the label, a row of a listing is at most 119 columns wide."""


@contextmanager
def console_journal(title: str) -> Iterator[Journal]:
    """Give a journal that shows its log on standard error until the block ends, with progress bars on a terminal."""
    from gadgets.cli.progress import progress_journal

    on_terminal = sys.stderr.isatty()
    shown = progress_journal(printable(title)) if on_terminal else nullcontext(Journal())
    with log_lines(with_time=not on_terminal), shown as journal:
        yield journal


def listing(sections: Mapping[str, Iterable[tuple[str, str]]]) -> Iterator[str]:
    """Yield the lines of a table that has (label, text) rows under headings. A heading without rows is left out."""
    for title, rows in {title: list(rows) for title, rows in sections.items()}.items():
        if rows:
            yield title
            for label, text in rows:
                for number, line in enumerate(textwrap.wrap(text, _TEXT_WIDTH, break_on_hyphens=False)):
                    yield f"  {'' if number else label:<{_LABEL_WIDTH}} {line}"
            yield ""


def exit_if_short(status: Status) -> None:
    """Print an error and exit with status 1 if the results are less than was asked for.

    A fallback is written like any other result, so only the exit status can tell a script that it is one.
    """
    if status.shortfall:
        print(printable(f"error: {status.shortfall}"), file=sys.stderr)
        raise typer.Exit(1)
