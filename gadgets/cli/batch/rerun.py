"""Whether a scan's folder already holds what is asked for."""

from dataclasses import replace

from gadgets.cli.batch.job import Job
from gadgets.cli.batch.source import read_source
from gadgets.export.results import NIFTI, SUMMARY
from gadgets.export.summary import read_summary
from nrmc_core.errors import InputError
from nrmc_core.settings import SETTINGS, Settings

_NOT_COMPARED = ("device", "memory_limit_gb")
"""They say where a scan runs, not what comes out."""


def still_to_do(job: Job) -> Job | None:
    """None if its folder holds the results. A job may replace what an earlier try of its own left short.

    Raises InputError if the folder holds results of other data or settings, and `overwrite` is not set.
    """
    source, summary = read_source(job.folder), read_summary(job.folder / SUMMARY)
    if job.overwrite or source is None or (not summary and (job.folder / SUMMARY).exists()):
        return job  # Files that cannot be accounted for are guarded as for `nrmc recon`.
    advice = "Choose another folder, or add --overwrite."
    if not source.matches(job.scan):
        raise InputError(f"The scan has changed since {job.folder} was made from it. {advice}")
    if summary:
        before = Settings().updated(summary["settings"])
        for name in SETTINGS:
            if name not in _NOT_COMPARED and (old := getattr(before, name)) != (new := getattr(job.settings, name)):
                raise InputError(f"{job.folder} was made with {name}={old!r}, not {new!r}. {advice}")
        if (job.folder / NIFTI).exists() and not summary["failure"] and (summary["dicom"] or not job.dicom):
            return None
    return replace(job, overwrite=True)
