"""Record which scan a folder's results came from, so that a rerun never takes one scan's image for another's."""

import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from gadgets.export.folder import SUMMARY
from nrmc_core.runtime.checksums import checksum

SOURCE = "source.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Source:
    """The contents of `source.json`: the identity of the scan's file, the worker that ran it, and the time taken."""

    scan: str
    """The absolute path of the scan's file."""
    size_bytes: int
    modified_ns: int
    sha256: str
    worker: str
    total_s: float = 0.0

    @staticmethod
    def of(scan: Path, worker: str) -> "Source":
        status = scan.stat()
        return Source(str(scan), status.st_size, status.st_mtime_ns, checksum(scan), worker)

    def matches(self, scan: Path) -> bool:
        """Whether the file `scan` holds the same bytes. It is hashed only if it has been moved or touched."""
        try:
            status = scan.stat()
            untouched = (str(scan), status.st_mtime_ns) == (self.scan, self.modified_ns)
            return status.st_size == self.size_bytes and (untouched or checksum(scan) == self.sha256)
        except OSError:
            return False


def write_source(folder: Path, source: Source) -> None:
    """Write the record into `folder`, with the hash of the summary there, which ties it to these very results."""
    record = {"format_version": FORMAT_VERSION, **asdict(source), "summary_sha256": checksum(folder / SUMMARY)}
    (folder / SOURCE).write_text(json.dumps(record, indent=2) + "\n", encoding="ascii")


def read_source(folder: Path) -> Source | None:
    """Return a folder's record, or None if it has no readable one or its results have since been replaced."""
    try:
        record = json.loads((folder / SOURCE).read_bytes())
        replaced = (folder / SUMMARY).exists() and checksum(folder / SUMMARY) != record["summary_sha256"]
        if replaced or record["format_version"] != FORMAT_VERSION:
            return None
        return Source(**{field.name: record[field.name] for field in fields(Source)})
    except (OSError, ValueError, LookupError, TypeError):
        return None
