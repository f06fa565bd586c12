"""Keeps two processes out of one folder. The system drops a lock when its holder dies, so none is ever stale."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from nrmc_core.errors import InputError

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
"""How the cluster file systems that are mounted without locks say so."""


@contextmanager
def locked(folder: Path, wait: bool) -> Iterator[None]:
    """Raises InputError if it is in use and `wait` is not set. Guards nothing where there are no file locks."""
    folder.mkdir(parents=True, exist_ok=True)
    # A soft lock would outlive a worker that is killed on another machine.
    lock = FileLock(folder / ".lock", blocking=wait, fallback_to_soft=False)
    with ExitStack() as held:
        try:
            held.enter_context(lock)
        except Timeout:
            raise InputError(f"Another batch is using {folder}. Wait for it, or choose another folder.") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        yield
