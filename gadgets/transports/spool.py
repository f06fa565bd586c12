"""The folder where raw streams are kept as they arrive, and the results of each scan.

NAME.mrd is a scan that is under way or has failed, and NAME.finished.mrd one whose image is safe. NAME.results is a
folder of results that nobody was there to take, and NAME.finished.results one whose images were delivered.
Only what is finished is ever removed: anything else may be the only copy. NAME.tried marks a scan that a server has
set out to finish after a restart.
"""

import errno
import os
import secrets
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from gadgets.export.destination import disk_is_full, nearest_existing
from nrmc_core.journal import Journal, logger

DEFAULT_CAP_GB = 50.0
_OWN = "*Z-*"
"""The names of `scan_name`. Anything else in the folder is the user's."""
_FINISHED = ".finished.mrd"
_FINISHED_RESULTS = ".finished.results"
_Outcome = TypeVar("_Outcome")


def default_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "nrmc" / "spool"


def scan_name() -> str:
    """Sorts by time, and says nothing of the patient."""
    return f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(3)}"


def finished_path(scan: Path) -> Path:
    return scan.with_suffix(_FINISHED)


def tried_path(scan: Path) -> Path:
    return scan.with_suffix(".tried")


@contextmanager
def claimed(scan: Path) -> Iterator[bool]:
    """Whether the file is there, and no live session or process is at work on it."""
    with ExitStack() as held:
        try:
            file = held.enter_context(scan.open("r+b"))
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, FileNotFoundError):
            is_ours = False
        except OSError:  # A file system without locks.
            is_ours = True
        else:
            is_ours = scan.exists()
        yield is_ours


@dataclass
class Spool:
    folder: Path
    cap_bytes: float = DEFAULT_CAP_GB * 1e9
    """0 keeps no raw data, and no results that were delivered."""
    _used_bytes: int = field(default=0, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)

    def announce(self) -> None:
        """Log where the spool is, whether it can be written, and any scans in it that never gave their image."""
        logger.info("spool: %s, capped at %g GB", self.folder, self.cap_bytes / 1e9)
        try:
            self.making_room(self._probe)
        except OSError as error:
            logger.error(
                "Cannot write to the spool %s: %s. Scans get their images, but nothing of them is kept.",
                self.folder, error.strerror,
            )  # fmt: skip
        for path in self.unfinished():
            logger.warning("A scan was left unfinished. To recover: nrmc recon %s -o DIR", path)

    def unfinished(self) -> list[Path]:
        """The oldest first. Some may be under way, here or in another process."""
        with suppress(OSError):
            return [path for path in sorted(self._files("*.mrd")) if not path.name.endswith(_FINISHED)]
        return []

    def to_finish(self) -> list[Path]:
        """Those of the `unfinished` that a server wrote, and none has yet tried to finish."""
        return [path for path in self.unfinished() if path.match(f"{_OWN}.mrd") and not tried_path(path).exists()]

    def _probe(self) -> None:
        """Creates nothing."""
        with tempfile.TemporaryFile(dir=nearest_existing(self.folder), buffering=0) as file:
            file.write(b"\0")

    def create(self, name: str) -> tuple[Path, int]:
        """A new file that only its owner can read, and its descriptor. Raises OSError."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self._lock:
            self._measure()  # Other processes, and people, also change the folder.
        path = self.folder / f"{name}.mrd"
        return path, os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)

    def results_path(self, name: str, delivered: bool) -> Path:
        return self.folder / (name + (_FINISHED_RESULTS if delivered else ".results"))

    def results_folder(self, name: str, delivered: bool) -> Path:
        """A new folder that only its owner can enter, in place of one that a crash left half made. Raises OSError."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = self.results_path(name, delivered)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(mode=0o700)
        return folder

    def reserve(self, count: int) -> None:
        """Make room under the cap for `count` bytes. Raises OSError."""
        with self._lock:
            while self._used_bytes + count > self.cap_bytes:
                if not self._remove_oldest_finished():
                    raise OSError(0, f"its cap of {self.cap_bytes / 1e9:g} GB is reached, with nothing left to remove")
                self._measure()
            self._used_bytes += count

    def trim(self) -> None:
        """Count what was written without `reserve`, and get back under the cap as far as that is allowed."""
        if not self.cap_bytes:  # A server that keeps nothing must not empty the spool of an earlier one.
            return
        with suppress(OSError):
            with self._lock:
                self._measure()
            self.reserve(0)

    def making_room(self, write: Callable[[], _Outcome], sparing: str = "") -> _Outcome:
        """Call `write`, and again while the disk is full and a finished scan can go, other than the one `sparing`."""
        while True:
            try:
                return write()
            except Exception as error:
                full = disk_is_full(error)
                if not full or full.errno == errno.EFBIG or not self._remove_oldest_finished(sparing):
                    raise

    def _remove_oldest_finished(self, sparing: str = "") -> bool:
        finished = self._files(_OWN + _FINISHED) | self._files(_OWN + _FINISHED_RESULTS)
        finished = {path: status for path, status in finished.items() if path.name.partition(".")[0] != sparing}
        if not finished:
            return False
        oldest = min(finished, key=lambda path: finished[path].st_mtime_ns)
        with suppress(FileNotFoundError):
            if oldest.is_dir():
                shutil.rmtree(oldest)
            else:
                oldest.unlink()
        logger.info("removed %s to make room", oldest.name)
        return True

    def _measure(self) -> None:
        files = self._files("*.mrd")
        for folder in self.folder.glob("*.results"):
            with suppress(FileNotFoundError):  # Another scan may be removing it.
                files |= self._files(f"{folder.name}/*")
        self._used_bytes = sum(status.st_size for status in files.values())

    def _files(self, pattern: str) -> dict[Path, os.stat_result]:
        files = {}
        for path in self.folder.glob(pattern):
            with suppress(FileNotFoundError):
                files[path] = path.stat()
        return files


class SpoolFile:
    """One scan's stream. Trouble with the disk is a warning, and never stops the scan."""

    def __init__(self, spool: Spool, name: str, journal: Journal) -> None:
        self.path: Path | None = None
        """Set once there is a file."""
        self._spool, self._name, self._journal = spool, name, journal
        self._descriptor: int | None = None
        self._open = spool.cap_bytes > 0
        self._claim = ExitStack()
        self._offered = self._has_data = self._cut_short = self._is_whole = False

    @property
    def whereabouts(self) -> str:
        """A sentence on how much of the raw data is kept, and where. Empty if none came."""
        if not (self.path and self._has_data):
            return "The raw data are not kept." if self._offered and not self._open else ""
        if self._cut_short:
            return f"Only the start of the raw data is in the spool as {self.path.name}."
        return (
            f"The raw data are in the spool as {self.path.name}{', as far as they have come' * (not self._is_whole)}."
        )

    @property
    def is_unfinished(self) -> bool:
        return self.path is not None and self._has_data and not self.path.name.endswith(_FINISHED)

    @property
    def lacks_something(self) -> bool:
        return self._offered and (self._cut_short or not self._has_data)

    def write(self, data: bytes | bytearray) -> None:
        """Hand `data` to the operating system, so that it outlives this process."""
        self._offered = True
        if not self._open:
            return
        try:
            if self._descriptor is None:
                self.path, self._descriptor = self._spool.making_room(partial(self._spool.create, self._name))
                self._claim.enter_context(claimed(self.path))
                logger.info("spooling to %s", self.path)
            self._spool.reserve(len(data))
            written = 0
            while written < len(data):
                written += self._spool.making_room(
                    partial(os.write, self._descriptor, data[written:] if written else data)
                )
                self._has_data = True
        except OSError as error:
            self._warn(error)
            self.close(whole=False)

    def expect_no_more(self) -> None:
        """The intake is about to be ended."""
        self._cut_short = True

    def close(self, whole: bool = True) -> None:
        """`whole` is whether the peer's close came."""
        self._open = False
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
        """The image is safe, so the file may go when room is needed."""
        if self.path:
            with suppress(OSError):  # Someone may have moved it; if not, it is merely kept for longer.
                self.path = self.path.rename(finished_path(self.path))

    def release(self) -> None:
        """From now on, a server that starts may finish the scan."""
        self._claim.close()

    def _warn(self, error: OSError) -> None:
        self._cut_short = True
        self._journal.warn(
            "spool_failed",
            f"Cannot write to the spool {self._spool.folder}: {error.strerror}. The scan goes on, but the rest of "
            "its raw data is not kept.",
        )
