"""The table of a batch, with one row for each scan, as a CSV file and for the terminal."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path

from gadgets.cohort.job import JobStatus, Outcome
from gadgets.cohort.source import read_source
from gadgets.export.destination import Destination
from gadgets.export.folder import SUMMARY, read_summary
from gadgets.status import Status
from gadgets.transports.log import printable
from nrmc_core.errors import InputError

TABLE = "batch.csv"


@dataclass(frozen=True)
class Row:
    """One scan's row. The fields are the CSV file's columns."""

    scan: str
    folder: str
    status: JobStatus
    motion_applied: str = ""
    warnings: str = ""
    total_s: str = ""
    solve_s: str = ""
    peak_memory_gb: str = ""
    worker: str = ""
    message: str = ""
    marks: str = ""


def row_for(scan: Path, folder: Path, outcome: Outcome) -> Row:
    """Make a scan's row from its outcome and its summary. It counts as failed if its results cannot be read here."""
    row = Row(str(scan), folder.name, outcome.status, message=outcome.message)
    if outcome.status not in (JobStatus.DONE, JobStatus.SKIPPED, JobStatus.FALLBACK):
        return row
    source, summary = read_source(folder), read_summary(folder / SUMMARY)
    if not (source and summary):
        return replace(row, status=JobStatus.FAILED, message=f"No whole results are in {folder}.")
    return replace(
        row,
        motion_applied=summary["motion_applied"],
        warnings=" ".join(dict.fromkeys(warning["code"] for warning in summary["warnings"])),
        total_s=f"{source.total_s:.1f}",
        solve_s=f"{sum(spent_s for stage, spent_s in summary['stage_seconds'].items() if stage.endswith('solve')):.1f}",
        peak_memory_gb=f"{summary['peak_memory_bytes'] / 1e9:.2f}",
        worker=source.worker,
        marks=" ".join(mark.name.lower() for mark in Status().with_marks_of(summary["warnings"]).marks),
    )


def other_rows(output: Path, rows: Sequence[Row]) -> list[Row]:
    """Return the stored table's rows that `rows` do not replace, so that a run of a few scans keeps the rest."""
    scans, folders = {_escaped(row.scan) for row in rows}, {row.folder for row in rows}
    try:
        with (output / TABLE).open(newline="", encoding="utf-8-sig") as file:
            lines = csv.DictReader(file, restval="")
            stored = [Row(status=JobStatus(cells.pop("status")), **cells) for cells in lines]
    except FileNotFoundError:
        return []
    except (ValueError, LookupError, TypeError, csv.Error):
        raise InputError(f"{output / TABLE} is not a table as nrmc writes it. Move it, and run this again.") from None
    return [row for row in stored if row.scan not in scans and row.folder not in folders]


def write_table(output: Path, rows: Sequence[Row]) -> None:
    with (
        Destination(output, [TABLE], overwrite=True).publishing() as scratch,
        (scratch / TABLE).open("w", newline="", encoding="utf-8") as file,
    ):
        table = csv.writer(file, lineterminator="\n")
        table.writerow(field.name for field in fields(Row))
        table.writerows(map(_escaped, astuple(row)) for row in rows)


def table_lines(rows: Sequence[Row]) -> Iterator[str]:
    """Yield a short form of the table for the terminal."""
    cells = [("scan", "status", "seconds", "marks, warnings and errors")]
    for row in rows:
        remarks = " ".join(filter(None, (row.marks.upper(), row.warnings, row.message)))
        cells.append((row.folder, row.status, row.total_s, remarks))
    width = max(len(name) for name, *_ in cells)
    for name, status, seconds, remarks in cells:
        yield printable(f"{name:<{width}}  {status:<8}  {seconds:>7}  {remarks}".rstrip())


def _escaped(text: str) -> str:
    """Make text safe for a CSV cell. A quote goes before any that a spreadsheet would run as a formula."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + printable(text)
