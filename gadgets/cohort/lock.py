"""Keep two processes out of one folder. The system drops a lock when its holder dies, so none is ever stale."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from nrmc_core.errors import InputError


@contextmanager
def locked(folder: Path, wait: bool) -> Iterator[None]:
    """Create and lock `folder` for the length of the block. If it is in use, `wait` for it or raise InputError.

    On a file system without locks, the block runs unguarded.
    """
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    path.open("ab").close()  # A folder that cannot be written fails here, and is not taken for one without locks.
    with ExitStack() as held:
        try:
            # A soft lock would outlive a worker that is killed on another machine.
            held.enter_context(FileLock(path, blocking=wait, fallback_to_soft=False))
        except Timeout:
            raise InputError(f"Another batch is using {folder}. Wait for it, or choose another folder.") from None
        except OSError:  # Some cluster file systems are mounted without locks, and each says so in its own way.
            pass
        yield
