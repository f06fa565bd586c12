"""Stopping a run from another thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from nrmc_core.runtime.journal import Journal

Progress: TypeAlias = Callable[[float], None]
"""A stage calls it with the fraction that is done, wherever it can safely be stopped."""


class Cancelled(BaseException):
    """The run's `CancelToken` was cancelled. Not an Exception, so that no fallback takes it for a failed stage."""


class CancelToken:
    """Stops a run from another thread. After `cancel()`, the run raises `Cancelled` at its next beat or step."""

    def __init__(self) -> None:
        self._event = threading.Event()

    def cancel(self) -> None:
        """Safe to call from any thread."""
        self._event.set()

    @property
    def cancelled(self) -> bool:
        """Whether `cancel` has been called."""
        return self._event.is_set()

    def check(self) -> None:
        """Raise `Cancelled` if `cancel` has been called."""
        if self.cancelled:
            raise Cancelled


@contextmanager
def cancellable_stage(name: str, journal: Journal, cancel: CancelToken) -> Iterator[Progress]:
    """Time and announce a stage, which `cancel` stops before it starts and whenever it reports progress."""

    def progress(fraction: float) -> None:
        journal.progress(name, fraction)
        cancel.check()

    cancel.check()
    with journal.stage(name):
        yield progress


def no_progress(fraction: float) -> None:
    """For a stage that nobody follows."""
