"""What the user sees during a run, on standard error: progress bars on a terminal, plain log lines elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from gadgets.transports.log import log_lines, printable
from nrmc_core.runtime.journal import Journal


@contextmanager
def console_journal(title: str) -> Iterator[Journal]:
    """A journal for one run, which shows its log and its progress until the block ends."""
    from gadgets.cli.progress import progress_journal

    on_terminal = sys.stderr.isatty()
    shown = progress_journal(printable(title)) if on_terminal else nullcontext(Journal())
    with log_lines(with_time=not on_terminal), shown as journal:
        yield journal
