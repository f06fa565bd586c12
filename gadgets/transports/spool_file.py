"""One scan's raw stream, written to the spool as it arrives."""

import os
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from gadgets.transports.spool import Spool, claimed, finished_path, is_finished
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, logger


class SpoolFile:
    """The file for one scan, which is created at the first write. Trouble with the disk warns, and never stops the
    scan.
    """

    def __init__(self, spool: Spool, name: str, journal: Journal) -> None:
        self.path: Path | None = None
        """The file's present path, or None until it has been created."""
        self._spool, self._name, self._journal = spool, name, journal
        self._descriptor: int | None = None
        self._is_taking = spool.cap_bytes > 0
        self._claim = ExitStack()
        self._data_came = self._holds_data = self._cut_short = self._is_whole = False

    @property
    def whereabouts(self) -> str:
        """A sentence for the user on how much of the raw data is kept, and where. It is empty if no data came."""
        if not (self.path and self._holds_data):
            return "The raw data are not kept." if self._data_came and not self._is_taking else ""
        if self._cut_short:
            return f"Only the start of the raw data is in the spool as {self.path.name}."
        so_far = "" if self._is_whole else ", as far as they have come"
        return f"The raw data are in the spool as {self.path.name}{so_far}."

    @property
    def is_unfinished(self) -> bool:
        return self.path is not None and self._holds_data and not is_finished(self.path)

    @property
    def has_lost_data(self) -> bool:
        return self._data_came and (self._cut_short or not self._holds_data)

    def write(self, data: bytes | bytearray) -> None:
        """Hand `data` to the operating system, so that it outlives this process."""
        self._data_came = True
        if not self._is_taking:
            return
        try:
            if self._descriptor is None:
                self.path, self._descriptor = self._spool.making_room(partial(self._spool.create_scan_file, self._name))
                self._claim.enter_context(claimed(self.path))
                logger.info("spooling to %s", self.path)
            self._spool.reserve(len(data))
            written = 0
            while written < len(data):
                written += self._spool.making_room(
                    partial(os.write, self._descriptor, data[written:] if written else data)
                )
                self._holds_data = True
        except OSError as error:
            self._warn(error)
            self.close(whole=False)

    def expect_no_more(self) -> None:
        """Note that receiving is about to be stopped, so that `whereabouts` does not promise the whole scan."""
        self._cut_short = True

    def close(self, whole: bool = True) -> None:
        """Flush the file to the disk and close it. `whole` says that the peer's close message came."""
        self._is_taking = False
        self._cut_short |= not whole
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            try:
                with os.fdopen(descriptor, "wb") as file:
                    os.fsync(file)
            except OSError as error:
                self._warn(error)
        self._is_whole = not self._cut_short

    def mark_finished(self) -> None:
        """Rename the file to show that its image is safe, so that it may be deleted when room is needed."""
        if self.path:
            with suppress(OSError):  # Someone may have moved it; if not, it is merely kept for longer.
                self.path = self.path.rename(finished_path(self.path))

    def release(self) -> None:
        """Unlock the file, so that a server that starts later may finish the scan."""
        self._claim.close()

    def _warn(self, error: OSError) -> None:
        self._cut_short = True
        self._journal.warn(
            Code.SPOOL_FAILED,
            f"Cannot write to the spool {self._spool.folder}: {error.strerror}. The scan goes on, but the rest of "
            "its raw data is not kept.",
        )
