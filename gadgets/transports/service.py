"""What the sessions of one process share."""

import shutil
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from gadgets.chain.series import Volume
from gadgets.export.folder import results_destination
from gadgets.export.results import write_results
from gadgets.mrd.header import Header
from gadgets.mrd.limits import Limits
from gadgets.transports.spool import Spool
from nrmc_core.cancel import CancelToken
from nrmc_core.journal import Journal
from nrmc_core.settings import Settings


class Traffic:
    """Lets work that can wait give way to scans that arrive."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._scans = 0
        self._idle_work = CancelToken()

    @contextmanager
    def scan(self) -> Iterator[None]:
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
        """The next scan cancels the token."""
        with self._changed:
            self._changed.wait_for(lambda: not self._scans)
            self._idle_work = CancelToken()
            return self._idle_work


@dataclass(frozen=True)
class Service:
    settings: Settings
    """Each peer's config and parameters start from these."""
    spool: Spool
    limits: Limits = field(default_factory=Limits)
    solving: threading.Lock = field(default_factory=threading.Lock)
    traffic: Traffic = field(default_factory=Traffic)

    def keep_results(
        self,
        name: str,
        volumes: Sequence[Volume],
        header: Header,
        settings: Settings,
        journal: Journal,
        delivered: bool,
        cancel: CancelToken | None = None,
    ) -> Path:
        """Write a scan's results folder in the spool, whole or not at all. Finished scans make room for it."""

        def write() -> Path:
            folder = self.spool.results_folder(name, delivered)
            try:
                with results_destination(folder).publishing() as scratch:
                    write_results(scratch, volumes, header, settings, journal, cancel=cancel)
            except Exception:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            return folder

        return self.spool.making_room(write, sparing=name)
