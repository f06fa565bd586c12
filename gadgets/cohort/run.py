"""Run a whole batch: skip the scans that are done, reconstruct the rest, and keep the table up to date."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

from gadgets.cohort.dispatch import dispatch
from gadgets.cohort.folders import assign_folders
from gadgets.cohort.job import Job, JobStatus, Outcome
from gadgets.cohort.pools import Pool
from gadgets.cohort.rerun import still_to_do
from gadgets.cohort.table import Row, other_rows, row_for, write_table
from gadgets.series import describe
from gadgets.transports.file import stored_settings
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import Settings


def run_cohort(
    scans: Sequence[Path],
    output: Path,
    with_flags: Callable[[Settings], Settings],
    pool: Pool,
    patience_s: float,
    *,
    dicom: bool,
    overwrite: bool,
) -> list[Row]:
    """Reconstruct the `scans` into folders in `output`, and return the table's row for each.

    All paths must be absolute. `with_flags` applies the command line's flags to the settings that a scan has stored.
    """
    rows: dict[Path, Row] = {}
    jobs = []
    for scan, folder in assign_folders(scans, output).items():
        try:
            job = still_to_do(_job_for(scan, folder, with_flags, dicom, overwrite))
            jobs += [job] if job else []
            outcome = Outcome(JobStatus.PENDING if job else JobStatus.SKIPPED)
        except InputError as error:
            outcome = Outcome(JobStatus.REFUSED, str(error))
        except Exception as error:
            outcome = Outcome(JobStatus.FAILED, describe(error))
        rows[scan] = row_for(scan, folder, outcome)
    others = other_rows(output, list(rows.values()))
    write_table(output, [*others, *rows.values()])
    logger.info("%d of %d scans to reconstruct", len(jobs), len(rows))
    for count, (job, outcome) in enumerate(dispatch(jobs, pool, patience_s), start=1):
        rows[job.scan] = row = row_for(job.scan, job.folder, outcome)
        logger.info("%s: %s (%d of %d)", row.folder, row.status, count, len(jobs))
        write_table(output, [*others, *rows.values()])
    return list(rows.values())


def _job_for(scan: Path, folder: Path, with_flags: Callable[[Settings], Settings], dicom: bool, overwrite: bool) -> Job:
    """Make a scan's job. The paths in its settings are made absolute, since workers have other working folders."""
    if not scan.is_file():
        raise InputError(f"{str(scan)!r} is not a file. Give the paths of ISMRMRD files.")
    journal = Journal()
    settings = with_flags(stored_settings(scan, journal))
    files = {name: path for name, path in asdict(settings).items() if name.endswith(("_file", "_path")) and path}
    settings = settings.updated({name: Path(path).absolute() for name, path in files.items()})
    return Job(scan, folder, settings, dicom, overwrite, journal.warnings)
