"""What the user sees during a run, on standard error: progress bars on a terminal, plain log lines elsewhere."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from nrmc_core.journal import Journal, logger


def printable(text: str) -> str:
    """Escape control characters, so that text from a scan can neither steer the terminal nor forge a log line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


class _LineHandler(logging.Handler):
    """Writes to the standard error of the moment, which Rich redirects to above its bars."""

    def __init__(self, with_time: bool) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s " * with_time + "%(levelname)s %(message)s", "%F %T"))

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(printable(self.format(record)), file=sys.stderr, flush=True)
        except OSError:  # A closed log must not cost the image.
            self.handleError(record)


@contextmanager
def console_journal(title: str) -> Iterator[Journal]:
    """A journal for one run, which shows its log and its progress until the block ends."""
    from gadgets.cli.progress import progress_journal

    on_terminal = sys.stderr.isatty()
    handler = _LineHandler(with_time=not on_terminal)
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        yield stack.enter_context(progress_journal(printable(title))) if on_terminal else Journal()
