"""Gives each scan a folder of its own, and the same one on every run."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from gadgets.cohort.source import SOURCE, read_source
from gadgets.cohort.table import TABLE

_MOST_LETTERS = 60
"""Of up to four bytes each, and file systems take 255."""


def assign_folders(scans: Sequence[Path], output: Path) -> dict[Path, Path]:
    """By scan, which must be absolute: the folder that it had before, or else its shortest name that is free."""
    earlier = {
        path.parent: source for path in sorted(output.glob(f"*/{SOURCE}")) if (source := read_source(path.parent))
    }
    before = {Path(source.scan): folder for folder, source in earlier.items()}
    folders = {scan: before[scan] for scan in scans if scan in before}
    # Some file systems ignore case.
    owners = {folder.name.casefold(): folder for folder in earlier}
    taken = {TABLE, *(folder.name.casefold() for folder in folders.values())}
    claims = Counter(name for scan in set(scans) for name in {name.casefold() for name in _names(scan)})

    def choices(scan: Path) -> Iterator[str]:
        names = {name.casefold(): name for name in _names(scan) if name.casefold() not in taken}
        yield from (owners[key].name for key in names if key in owners and earlier[owners[key]].matches(scan))
        yield from (name for key, name in names.items() if key not in owners and claims[key] == 1)
        yield f"{_plain(scan.stem)}_{hashlib.sha256(os.fsencode(scan)).hexdigest()[:12]}"

    for scan in scans:
        if scan not in folders:
            name = next(choices(scan))
            folders[scan] = output / name
            taken.add(name.casefold())
    return {scan: folders[scan] for scan in scans}


def _names(scan: Path) -> list[str]:
    """The file's stem, and then the stem behind more and more of its folders."""
    parts = [*scan.parent.parts[1:], scan.stem]
    return [_plain("_".join(parts[-depth:])) for depth in range(1, len(parts) + 1)]


def _plain(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)[-_MOST_LETTERS:].strip(".-") or "scan"
