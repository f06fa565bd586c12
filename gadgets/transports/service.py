"""What the sessions of one process share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gadgets.mrd.limits import Limits
from gadgets.transports.spool import Spool
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.settings import Settings


class Traffic:
    """Counts the live scans, so that work which can wait, such as recovery, gives way to them."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._scans = 0
        self._idle_work = CancelToken()

    @contextmanager
    def scan(self) -> Iterator[None]:
        """Count a scan as live for the length of the block, and cancel any idle work."""
        with self._changed:
            self._scans += 1
            self._idle_work.cancel()
        try:
            yield
        finally:
            with self._changed:
                self._scans -= 1
                self._changed.notify_all()

    def wait_until_idle(self) -> CancelToken:
        """Wait until no scan is live, and return a token that the next scan will cancel."""
        with self._changed:
            self._changed.wait_for(lambda: not self._scans)
            self._idle_work = CancelToken()
            return self._idle_work


@dataclass(frozen=True)
class Service:
    settings: Settings
    """The server's own settings, to which each peer's config and parameters are applied."""
    spool: Spool
    limits: Limits = field(default_factory=Limits)
    solving: threading.Lock = field(default_factory=threading.Lock)
    """Held by the one scan whose final solves are under way."""
    traffic: Traffic = field(default_factory=Traffic)
