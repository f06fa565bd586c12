"""What goes to a worker and what comes back. Imports nothing heavy, since a scheduler loads it too."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from nrmc_core.settings import Settings


class JobStatus(StrEnum):
    DONE = "done"
    SKIPPED = "skipped"
    FALLBACK = "fallback"
    REFUSED = "refused"
    FAILED = "failed"
    PENDING = "pending"


@dataclass(frozen=True)
class Job:
    scan: Path
    folder: Path
    """Both are absolute, since workers have working folders of their own."""
    settings: Settings
    dicom: bool = False
    overwrite: bool = False
    warnings: Sequence[dict[str, str]] = ()
    """Raised while the settings were gathered."""


@dataclass(frozen=True)
class Worker:
    """Runs one scan at a time."""

    name: str
    threads: int
    memory_bytes: float
    """Infinite if only the machine limits it."""


@dataclass(frozen=True)
class Outcome:
    status: JobStatus
    message: str = ""
    too_large: bool = False
    """A worker with more memory may succeed."""
