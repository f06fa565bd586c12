"""The spool: a folder that keeps each scan's raw stream as it arrives, and its results.

- NAME.mrd is a scan that is under way or has failed.
- NAME.finished.mrd is a scan whose image is safe.
- NAME.results is a folder of results that could not be delivered.
- NAME.finished.results is a folder of results whose images were delivered.
- NAME.tried marks a scan that a server has set out to finish after a restart.

Only what is finished is ever deleted to make room, since anything else may be the only copy.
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
from pathlib import Path
from typing import TypeVar

from gadgets.export.destination import disk_is_full, nearest_existing
from nrmc_core.runtime.journal import logger

DEFAULT_CAP_GB = 50.0
"""The spool's default size. It is a judgement, above the 32 GB that `Limits.scan_bytes` allows one scan."""
_OWN_NAMES = "*Z-*"
"""Matches the names that `scan_name` gives. Anything else in the folder is the user's, and is left alone."""
_FINISHED = ".finished.mrd"
_FINISHED_RESULTS = ".finished.results"
_Outcome = TypeVar("_Outcome")


def default_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "nrmc" / "spool"


def scan_name() -> str:
    """Return a new name for a scan: the time in UTC and a random suffix, so that it says nothing of the patient."""
    return f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(3)}"


def finished_path(scan: Path) -> Path:
    return scan.with_suffix(_FINISHED)


def is_finished(scan: Path) -> bool:
    return scan.name.endswith(_FINISHED)


def tried_path(scan: Path) -> Path:
    return scan.with_suffix(".tried")


@contextmanager
def claimed(scan: Path) -> Iterator[bool]:
    """Lock a scan's file for the length of the block, and give False if it is missing or someone else holds it."""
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
    """The spool's folder, with the size up to which it may grow."""

    folder: Path
    cap_bytes: float = DEFAULT_CAP_GB * 1e9
    """The greatest size. With 0, neither raw data nor delivered results are kept."""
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
        """Return the scans that have no safe image, the oldest first. Some may be under way, here or in another
        process.
        """
        with suppress(OSError):
            return [path for path in sorted(self._files("*.mrd")) if not is_finished(path)]
        return []

    def recoverable(self) -> list[Path]:
        """Return the unfinished scans that a server wrote and that none has yet tried to finish."""
        return [path for path in self.unfinished() if path.match(f"{_OWN_NAMES}.mrd") and not tried_path(path).exists()]

    def _probe(self) -> None:
        """Raise OSError if the spool cannot be written. It leaves no file or folder behind."""
        with tempfile.TemporaryFile(dir=nearest_existing(self.folder), buffering=0) as file:
            file.write(b"\0")

    def create_scan_file(self, name: str) -> tuple[Path, int]:
        """Create a file that only its owner can read, and return its path and descriptor. Raises OSError."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self._lock:
            self._measure()  # Other processes, and people, also change the folder.
        path = self.folder / f"{name}.mrd"
        return path, os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)

    def results_path(self, name: str, delivered: bool) -> Path:
        return self.folder / (name + (_FINISHED_RESULTS if delivered else ".results"))

    def create_results_folder(self, name: str, delivered: bool) -> Path:
        """Create a folder that only its owner can enter, in place of any that a crash left. Raises OSError."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = self.results_path(name, delivered)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(mode=0o700)
        return folder

    def reserve(self, count: int) -> None:
        """Delete finished scans until `count` more bytes fit under the cap. Raises OSError if they cannot."""
        with self._lock:
            while self._used_bytes + count > self.cap_bytes:
                if not self._remove_oldest_finished():
                    raise OSError(0, f"its cap of {self.cap_bytes / 1e9:g} GB is reached, with nothing left to remove")
                self._measure()
            self._used_bytes += count

    def trim(self) -> None:
        """Measure the spool again, and delete finished scans until it is under its cap or none is left."""
        if not self.cap_bytes:  # A server that keeps nothing must not empty the spool of an earlier one.
            return
        with suppress(OSError):
            with self._lock:
                self._measure()
            self.reserve(0)

    def making_room(self, write: Callable[[], _Outcome], sparing: str = "") -> _Outcome:
        """Return the result of `write`. While it fails for a full disk, delete the oldest finished scan and try again.

        The scan whose name is `sparing` is never deleted.
        """
        while True:
            try:
                return write()
            except Exception as error:
                full = disk_is_full(error)
                if not full or full.errno == errno.EFBIG or not self._remove_oldest_finished(sparing):
                    raise

    def _remove_oldest_finished(self, sparing: str = "") -> bool:
        """Delete the oldest finished file or results folder, and return False if there is none."""
        finished = self._files(_OWN_NAMES + _FINISHED) | self._files(_OWN_NAMES + _FINISHED_RESULTS)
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
