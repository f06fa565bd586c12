"""How results record the files that their settings name: by content, since a path or a name may be a patient's."""

import hashlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from nrmc_core.settings import SETTINGS, Settings

FILE_SETTINGS = tuple(name for name in SETTINGS if name.endswith(("_file", "_path")) or name == "sequence_name")
UNKNOWN = "sha256:unknown"
"""The record of a folder, of a pipe, and of a file that has gone."""


def is_record(value: str) -> bool:
    return value.startswith("sha256:")


def with_records(settings: Settings) -> Settings:
    """The settings with `sha256:` and a checksum in place of each path. `sequence_name` gets that of its own text."""
    records: dict[str, Any] = {name: record_of(name, getattr(settings, name)) for name in FILE_SETTINGS}
    return replace(settings, **records)


def record_of(name: str, value: str) -> str:
    """The record for the `value` of one of the `FILE_SETTINGS`. An empty value, or a record, stays as it is."""
    if not value or is_record(value):
        return value
    if name == "sequence_name":
        return f"sha256:{hashlib.sha256(value.encode(errors='replace')).hexdigest()}"
    try:
        return f"sha256:{checksum(Path(value))}" if Path(value).is_file() else UNKNOWN
    except OSError:
        return UNKNOWN


def checksum(path: Path) -> str:
    """The file's SHA-256. A cohort's scans share their files, so each is read again only once it has changed."""
    status = path.stat()
    return _checksum(path.absolute(), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=16)
def _checksum(path: Path, version: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
