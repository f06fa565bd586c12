"""Decide whether a scan's folder already holds the results that are asked for."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gadgets.cohort.job import Job
from gadgets.cohort.source import read_source
from gadgets.export.folder import DICOM, NIFTI, SUMMARY, read_summary
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.runtime.checksums import FILE_SETTINGS, is_record, record_of
from nrmc_core.settings import PRESETS, SETTINGS, Settings

_ADVICE = "Choose another folder, or add --overwrite."
_NOT_COMPARED = ("device", "memory_limit_gb")
"""The settings that say where a scan runs, and not what comes out."""
_FORMER_DEFAULTS = {"iterations": 8, "wavelet_weight": 0.002}
"""The numbers that release 0.1.0 stored by default for settings that now default to auto."""
_FORMER_FAST = {"iterations": 4}
"""The same for the preset fast."""


def still_to_do(job: Job) -> Job | None:
    """Return the job that is left to run, or None if its folder already holds the whole results.

    A job may overwrite incomplete or fallback results of an earlier try of its own. Raises InputError if the folder
    holds anything else that would be lost, unless `overwrite` is set.
    """
    source, summary = read_source(job.folder), read_summary(job.folder / SUMMARY)
    if job.overwrite or source is None or (not summary and (job.folder / SUMMARY).exists()):
        return job  # Files that cannot be accounted for are guarded as for `nrmc recon`.
    if not source.matches(job.scan):
        raise InputError(f"The scan has changed since {job.folder} was made from it. {_ADVICE}")
    if summary:
        _require_same_settings(job, summary)
    whole = summary and not summary["failure"] and (job.folder / NIFTI).exists()
    has_dicom, wrote_dicom = (job.folder / DICOM).exists(), summary.get("dicom")
    if job.dicom and has_dicom and not wrote_dicom:
        raise InputError(f"{job.folder / DICOM} may not be from nrmc, and would be replaced. {_ADVICE}")
    if job.dicom and whole and not has_dicom:
        raise InputError(f"{job.folder} has the image, but no DICOM series. {_ADVICE}")
    return None if whole else replace(job, overwrite=True)


def _require_same_settings(job: Job, summary: dict[str, Any]) -> None:
    """Raise InputError if the results with this `summary` were made with other settings than the job's."""
    before = Settings().updated(summary["settings"])
    if "defaults_version" not in summary:
        before = _with_todays_defaults(before, job.settings)
    for name in [name for name in SETTINGS if name not in _NOT_COMPARED]:
        old, new = getattr(before, name), getattr(job.settings, name)
        if name in FILE_SETTINGS and is_record(old):  # Release 0.1.0 stored the path itself.
            if old != record_of(name, new):
                raise InputError(f"{job.folder} was made with another {name}, or that file has changed. {_ADVICE}")
        elif old != new:
            raise InputError(f"{job.folder} was made with {name}={old!r}, not {new!r}. {_ADVICE}")
    if used := summary["inferred"].get("sequence_in_folder"):
        files = Path(job.settings.sequence_path).glob("*.[sS][eE][qQ]")
        if used not in (record_of("sequence_path", str(file)) for file in files):
            raise InputError(f"{job.folder} was made with a sequence that has changed or left its folder. {_ADVICE}")


def _with_todays_defaults(stored: Settings, asked: Settings) -> Settings:
    """Translate settings that release 0.1.0 `stored`, so that they can be compared with those `asked` for now.

    Where auto is asked for, and the stored number is what the same request gave in that release, it becomes auto.
    """
    former = [*_FORMER_DEFAULTS.items()]
    if any(getattr(asked, name) == value for name, value in PRESETS["fast"].items()):  # Others may be overridden.
        former += _FORMER_FAST.items()
    same = (name for name, value in former if getattr(stored, name) == value and getattr(asked, name) == AUTO)
    return stored.updated({**dict.fromkeys(same, AUTO), "stop_leeway": asked.stop_leeway})  # It had no criterion.
