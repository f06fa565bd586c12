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
from pathlib import Path
from typing import TypeVar

from gadgets.export.destination import disk_is_full, nearest_existing
from nrmc_core.runtime.journal import logger

DEFAULT_CAP_GB = 50.0
_OWN_NAMES = "*Z-*"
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


def is_finished(scan: Path) -> bool:
    return scan.name.endswith(_FINISHED)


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
            return [path for path in sorted(self._files("*.mrd")) if not is_finished(path)]
        return []

    def recoverable(self) -> list[Path]:
        """Those of the `unfinished` that a server wrote, and none has yet tried to finish."""
        return [path for path in self.unfinished() if path.match(f"{_OWN_NAMES}.mrd") and not tried_path(path).exists()]

    def _probe(self) -> None:
        """Creates nothing."""
        with tempfile.TemporaryFile(dir=nearest_existing(self.folder), buffering=0) as file:
            file.write(b"\0")

    def create_scan_file(self, name: str) -> tuple[Path, int]:
        """A new file that only its owner can read, and its descriptor. Raises OSError."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self._lock:
            self._measure()  # Other processes, and people, also change the folder.
        path = self.folder / f"{name}.mrd"
        return path, os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)

    def results_path(self, name: str, delivered: bool) -> Path:
        return self.folder / (name + (_FINISHED_RESULTS if delivered else ".results"))

    def create_results_folder(self, name: str, delivered: bool) -> Path:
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
