"""Reconstruct the scans that an earlier server left unfinished in the spool. Each gets one try, in idle time."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gadgets.export.destination import disk_is_full
from gadgets.export.folder import SUMMARY, read_summary
from gadgets.series import describe
from gadgets.transports.file import open_scan, sent_settings
from gadgets.transports.keeper import Results
from gadgets.transports.replay import reconstruct_stored
from gadgets.transports.service import Service
from gadgets.transports.spool import claimed, finished_path, tried_path
from nrmc_core.errors import InputError
from nrmc_core.runtime.cancel import Cancelled, CancelToken
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import SETTINGS, Settings


class Recovery:
    def __init__(self, service: Service) -> None:
        self.scans = service.spool.recoverable()
        """The unfinished scans that were in the spool at the start. Later ones belong to live sessions."""
        self._service = service
        self._lock, self._stopped = threading.Lock(), False
        self._under_way: tuple[Path, CancelToken] | None = None

    def run(self) -> None:
        """Reconstruct each scan while the server is idle. One that a live scan interrupts is started again later."""
        for path in self.scans:
            while not self._stopped:
                with suppress(Cancelled):
                    self._attempt(path, self._service.traffic.wait_until_idle())
                    break

    def stop(self) -> None:
        """Cancel the work from another thread, and unmark the scan under way so that the next server tries it again.

        That is done here because the process may end before `run` notices.
        """
        with self._lock:
            self._stopped = True
            if self._under_way:
                path, cancel = self._under_way
                cancel.cancel()
                with suppress(OSError):
                    tried_path(path).unlink()

    def _attempt(self, path: Path, cancel: CancelToken) -> None:
        """Finish one scan, unless another process has it or has tried it. A failure is logged, and not raised."""
        try:
            with claimed(path) as is_ours:
                if is_ours and not tried_path(path).exists():
                    with self._counted_as_tried(path, cancel):
                        self._finish(path, cancel)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError | OSError) else describe(error)
            again = f" To have the next start try again, delete {tried_path(path).name}." * tried_path(path).exists()
            logger.error("Cannot finish %s. %s%s", path, cause, again)

    @contextmanager
    def _counted_as_tried(self, path: Path, cancel: CancelToken) -> Iterator[None]:
        """Mark the scan as tried before the work begins, so that one which kills the server does so only once.

        The mark is removed if the work is cancelled or the disk is full, since neither is the scan's fault.
        """
        with self._lock:
            if self._stopped:
                raise Cancelled
            self._service.spool.making_room(tried_path(path).touch)
            self._under_way = path, cancel
        try:
            yield
        except BaseException as error:
            if isinstance(error, Cancelled) or disk_is_full(error):
                tried_path(path).unlink(missing_ok=True)
            raise
        finally:
            with self._lock:
                self._under_way = None
            if not path.exists():
                tried_path(path).unlink(missing_ok=True)

    def _finish(self, path: Path, cancel: CancelToken) -> None:
        """Reconstruct the scan unless its results exist, and mark it as finished unless they are a fallback."""
        folders = [self._service.spool.results_path(path.stem, delivered) for delivered in (True, False)]
        whole = next((folder for folder in folders if (folder / SUMMARY).exists()), None)
        if whole is None:  # If not, the server ended just after it had written them, or they are a fallback.
            shutil.rmtree(folders[0], ignore_errors=True)
            whole = self._reconstruct(path, cancel)
            logger.warning("A scan that was left unfinished is now reconstructed. The results are in %s", whole)
        if read_summary(whole / SUMMARY).get("failure") == "":
            path.rename(finished_path(path))
        self._service.spool.trim()

    def _reconstruct(self, path: Path, cancel: CancelToken) -> Path:
        logger.info("finishing %s", path)
        service, journal = self._service, Journal()
        # The file says how its own server differed from the defaults. Only what it cannot hold is this server's.
        local = {name: getattr(service.settings, name) for name, setting in SETTINGS.items() if setting.local}
        settings = sent_settings(path, Settings().updated(local), journal)
        with open_scan(path, settings, journal) as (header, acquisitions):
            volumes = reconstruct_stored(header, acquisitions, settings, journal, service.solving, cancel)
        return Results(path.stem, volumes, header, settings, journal).write(service.spool, delivered=False)
