"""Put a set of files into a folder, whole or not at all, and never over earlier ones unless that is asked for."""

import errno
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from nrmc_core.errors import InputError


class DiskFullError(OSError):
    def __str__(self) -> str:
        return f"Cannot write in {self.filename}: {self.strerror}. Nothing there was changed; make room for the files."


def disk_is_full(error: BaseException | None) -> OSError | None:
    """Return the OSError for a full disk, a quota or a size limit if one caused this `error`, and otherwise None.

    The whole chain of causes is searched, since a library may raise an error of its own while it handles the system's.
    """
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return error
        error = error.__cause__ or error.__context__
    return None


def nearest_existing(folder: Path) -> Path:
    """Return `folder` if it exists, or else its nearest parent that does."""
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


@dataclass(frozen=True)
class Destination:
    """A folder and the files that a run will put there. Call `check` before the work, and write within `publishing`."""

    folder: Path
    names: Sequence[str]
    """Every file that the run may write; a name that ends in a slash is a folder.

    The last is put in place last, so its presence marks a complete set.
    """
    overwrite: bool = False

    def check(self) -> None:
        """Raise InputError now if publishing would be refused later. Creates nothing."""
        try:
            tempfile.TemporaryFile(dir=nearest_existing(self.folder)).close()
            taken = [name for name in self.names if os.path.lexists(self.folder / name)]
            folders = [name for name in self.names if not name.endswith("/") and (self.folder / name).is_dir()]
        except OSError as error:
            if disk_is_full(error):
                raise DiskFullError(error.errno, error.strerror, self.folder) from None
            raise InputError(f"Cannot write in {self.folder}: {error.strerror}. Choose another folder.") from None
        if folders:
            raise InputError(f"{self.folder / folders[0]} is a folder, where a file must go. Choose another place.")
        if taken and not self.overwrite:
            raise InputError(
                f"{self.folder} already holds {', '.join(taken)}. Choose another place, or add --overwrite."
            )

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Give a scratch folder to write in, and move its files into place if no error was raised."""
        new_folders = [path for path in (self.folder, *self.folder.parents) if not os.path.lexists(path)]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._scratch() as scratch:
                yield scratch
        except Exception as error:
            if not (full := disk_is_full(error)):
                raise
            for folder in new_folders:
                with suppress(OSError):
                    folder.rmdir()
            raise DiskFullError(full.errno, full.strerror, self.folder) from None

    @contextmanager
    def _scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix=".nrmc-", dir=self.folder) as name:
            scratch = Path(name)
            yield scratch
            self._move_into_place(scratch)

    def _move_into_place(self, scratch: Path) -> None:
        """Flush the files in `scratch` to the disk, remove the earlier set, and move the new one into the folder."""
        written = [scratch / name for name in self.names if (scratch / name).exists()]
        for path in filter(Path.is_file, scratch.rglob("*")):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        self.check()  # Another run may have finished here meanwhile.
        # The old marker goes first, so that no crash can leave one beside files of another run.
        for name in reversed(self.names):
            if (old := self.folder / name).is_dir():  # Gone in one step, and deleted with the scratch folder.
                old.rename(scratch / f".old-{old.name}")
            else:
                old.unlink(missing_ok=True)
        for path in written:
            path.replace(self.folder / path.name)
