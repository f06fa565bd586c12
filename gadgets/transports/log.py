"""Write the log to standard error, with one line for each record."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from nrmc_core.runtime.journal import logger


def printable(text: str) -> str:
    """Escape control characters, so that text from a scan can neither steer the terminal nor forge a log line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


@contextmanager
def log_lines(with_time: bool = True, with_thread: bool = False) -> Iterator[None]:
    """Show the log until the block ends. `with_thread` adds each thread's name, which is that of its scan."""
    handler, level = _LineHandler(with_time, with_thread), logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _LineHandler(logging.Handler):
    """Looks up `sys.stderr` for every record, since Rich replaces it to print above its progress bars."""

    def __init__(self, with_time: bool, with_thread: bool) -> None:
        super().__init__()
        opening = "%(asctime)s " * with_time + "%(levelname)s "
        self._plain = logging.Formatter(opening + "%(message)s", "%F %T")
        self._named = logging.Formatter(opening + "[%(threadName)s] " * with_thread + "%(message)s", "%F %T")

    def emit(self, record: logging.LogRecord) -> None:
        formatter = self._plain if record.threadName == "MainThread" else self._named
        try:
            sys.stderr.write(printable(formatter.format(record)) + "\n")
            sys.stderr.flush()
        except Exception:  # A closed log must not cost the image.
            self.handleError(record)
