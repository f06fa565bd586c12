"""Stopping a run from another thread."""

import threading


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
