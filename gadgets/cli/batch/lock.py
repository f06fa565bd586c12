"""Keeps two processes out of one folder. The system drops a lock when its holder dies, so none is ever stale."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nrmc_core.errors import InputError


@contextmanager
def sole_use(folder: Path, wait: bool) -> Iterator[None]:
    """Raises InputError if it is in use and `wait` is not set. Guards nothing where there are no file locks."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("ab") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise InputError(f"Another batch is using {folder}. Wait for it, or choose another folder.") from None
            except OSError:  # Some cluster file systems are mounted without locks.
                pass
        yield
