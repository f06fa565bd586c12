"""What is sent to a worker and what comes back. This module imports nothing heavy, since a scheduler loads it too."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from nrmc_core.settings import Settings


class JobStatus(StrEnum):
    """The state of a scan in the table. `FALLBACK` has results, but less than was asked for; `REFUSED` is bad input."""

    DONE = "done"
    SKIPPED = "skipped"
    FALLBACK = "fallback"
    REFUSED = "refused"
    FAILED = "failed"
    PENDING = "pending"


@dataclass(frozen=True)
class Job:
    """One scan to reconstruct, with its settings and its results folder."""

    scan: Path
    folder: Path
    """Both paths are absolute, since workers have working folders of their own."""
    settings: Settings
    dicom: bool = False
    overwrite: bool = False
    warnings: Sequence[dict[str, str]] = ()
    """The warnings that were raised while the settings were gathered, for the scan's own journal."""


@dataclass(frozen=True)
class Worker:
    """A Dask worker or a share of this machine, which runs one scan at a time."""

    name: str
    threads: int
    memory_bytes: float
    """Its share of memory, which is infinite if only the machine limits it."""


@dataclass(frozen=True)
class Outcome:
    status: JobStatus
    message: str = ""
    too_large: bool = False
    """Whether it was refused for lack of memory, so that a larger worker may succeed."""
