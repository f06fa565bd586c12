"""Keep a scan's results in the spool, and mark its raw data as finished only once its image is safe."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gadgets.export.folder import results_destination
from gadgets.export.results import write_results
from gadgets.mrd.header import Header
from gadgets.series import Volume
from gadgets.transports.spool import Spool
from gadgets.transports.spool_file import SpoolFile
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import Settings


@dataclass(frozen=True)
class Results:
    """All that is needed to write one scan's results folder. `name` is the scan's name in the spool."""

    name: str
    volumes: Sequence[Volume]
    header: Header
    settings: Settings
    journal: Journal
    cancel: CancelToken | None = None

    @property
    def shortfalls(self) -> list[str]:
        """The reasons why any volume is less than was asked for, such as a fallback to translation."""
        return [volume.status.shortfall for volume in self.volumes if volume.status.shortfall]

    def write(self, spool: Spool, delivered: bool) -> Path:
        """Write the results folder, whole or not at all, and return it. On a full disk, finished scans make room."""

        def write() -> Path:
            folder = spool.create_results_folder(self.name, delivered)
            try:
                with results_destination(folder).publishing() as scratch:
                    write_results(scratch, self.volumes, self.header, self.settings, self.journal, cancel=self.cancel)
            except Exception:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            return folder

        return spool.making_room(write, sparing=self.name)


class Keeper:
    """Decides what the spool keeps of one reconstructed scan. Trouble with the disk is logged, and never raised."""

    def __init__(self, results: Results, spool: Spool, file: SpoolFile) -> None:
        self._results, self._spool, self._file = results, spool, file
        self._tried_undelivered = False
        self._folder: Path | None = None

    def keep_undelivered(self) -> None:
        """Write the results as if the peer had gone. The raw data's file is not renamed again after this."""
        self._tried_undelivered = True
        try:
            self._folder = self._results.write(self._spool, delivered=False)
        except Exception as error:
            logger.error("The results could not be kept: %s", error)
        else:
            self._mark_finished()

    def settle(self, delivered: bool) -> None:
        """Keep the results, and trim the spool. Call it once the peer has been sent all that it will get.

        If the images were not `delivered`, their folder is the only copy, and gets a name that is never deleted.
        """
        if delivered:
            logger.info("images delivered")
            if not self._tried_undelivered:
                self._mark_finished()
            self._keep_for_review()
        else:
            if not self._tried_undelivered:
                self.keep_undelivered()
            if self._folder:
                logger.warning("The peer has gone. The results are in %s", self._folder)
        self._spool.trim()

    def _mark_finished(self) -> None:
        """Let the raw data be deleted when room is needed, unless the image is only a fallback."""
        if not self._results.shortfalls:
            self._file.mark_finished()

    def _keep_for_review(self) -> None:
        """Keep the report and files of a scan whose images were delivered, unless the spool is set to keep nothing."""
        spool = self._spool
        try:
            if self._folder and not spool.cap_bytes:
                shutil.rmtree(self._folder)
            elif self._folder:
                delivered = spool.results_path(self._results.name, delivered=True)
                logger.info("the results are in %s", self._folder.rename(delivered))
            elif spool.cap_bytes and not self._tried_undelivered:
                logger.info("the results are in %s", self._results.write(spool, delivered=True))
        except Exception as error:
            logger.warning("The images were delivered, but the report and result files could not be kept: %s", error)
