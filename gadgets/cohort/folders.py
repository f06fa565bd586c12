"""Give each scan a results folder of its own, and the same one on every run."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from gadgets.cohort.source import SOURCE, read_source
from gadgets.cohort.table import TABLE

_MOST_LETTERS = 60
"""The longest name. A character takes up to 4 bytes, so 60 and a suffix of 13 fit the 255 that file systems allow."""


def assign_folders(scans: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Return a folder in `output` for each of the `scans`, whose paths must be absolute.

    A scan keeps the folder that it had before, even if its file has moved. Otherwise it gets its shortest name that no
    other scan could claim: a/scan.h5 and b/scan.h5 get `a_scan` and `b_scan`. The last resort is a hash of its path.
    """
    earlier = {
        path.parent: source for path in sorted(output.glob(f"*/{SOURCE}")) if (source := read_source(path.parent))
    }
    before = {Path(source.scan): folder for folder, source in earlier.items()}
    folders = {scan: before[scan] for scan in scans if scan in before}
    # Some file systems ignore case.
    owners = {folder.name.casefold(): folder for folder in earlier}
    taken = {TABLE, *(folder.name.casefold() for folder in folders.values())}
    claims = Counter(name for scan in set(scans) for name in {name.casefold() for name in _candidate_names(scan)})

    def choices(scan: Path) -> Iterator[str]:
        names = {name.casefold(): name for name in _candidate_names(scan) if name.casefold() not in taken}
        yield from (owners[key].name for key in names if key in owners and earlier[owners[key]].matches(scan))
        yield from (name for key, name in names.items() if key not in owners and claims[key] == 1)
        yield f"{_safe_name(scan.stem)}_{hashlib.sha256(os.fsencode(scan)).hexdigest()[:12]}"

    for scan in scans:
        if scan not in folders:
            name = next(choices(scan))
            folders[scan] = output / name
            taken.add(name.casefold())
    return {scan: folders[scan] for scan in scans}


def _candidate_names(scan: Path) -> list[str]:
    """Return the names that a scan's folder could have: a/b/scan.h5 gives `scan`, `b_scan` and `a_b_scan`."""
    parts = [*scan.parent.parts[1:], scan.stem]
    return [_safe_name("_".join(parts[-depth:])) for depth in range(1, len(parts) + 1)]


def _safe_name(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)[-_MOST_LETTERS:].strip(".-") or "scan"
