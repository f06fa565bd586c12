"""Whether a scan's folder already holds what is asked for."""

from dataclasses import replace

from gadgets.cohort.job import Job
from gadgets.cohort.source import read_source
from gadgets.export.folder import DICOM, NIFTI, SUMMARY, read_summary
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.settings import PRESETS, SETTINGS, Settings

_NOT_COMPARED = ("device", "memory_limit_gb")
"""They say where a scan runs, not what comes out."""
_FORMER_DEFAULTS = {"iterations": 8, "wavelet_weight": 0.002}
_FORMER_FAST = {"iterations": 4}
"""What release 0.1.0 filled in where there is now auto: by default, and with the preset fast."""


def still_to_do(job: Job) -> Job | None:
    """None if its folder holds the results. A job may replace what an earlier try of its own left short.

    Raises InputError if the folder holds anything else that would be lost, and `overwrite` is not set.
    """
    source, summary = read_source(job.folder), read_summary(job.folder / SUMMARY)
    if job.overwrite or source is None or (not summary and (job.folder / SUMMARY).exists()):
        return job  # Files that cannot be accounted for are guarded as for `nrmc recon`.
    advice = "Choose another folder, or add --overwrite."
    if not source.matches(job.scan):
        raise InputError(f"The scan has changed since {job.folder} was made from it. {advice}")
    if summary:
        before = Settings().updated(summary["settings"])
        if "defaults_version" not in summary:
            before = _with_todays_defaults(before, job.settings)
        for name in SETTINGS:
            if name not in _NOT_COMPARED and (old := getattr(before, name)) != (new := getattr(job.settings, name)):
                raise InputError(f"{job.folder} was made with {name}={old!r}, not {new!r}. {advice}")
    whole = summary and not summary["failure"] and (job.folder / NIFTI).exists()
    has_dicom, wrote_dicom = (job.folder / DICOM).exists(), summary.get("dicom")
    if job.dicom and has_dicom and not wrote_dicom:
        raise InputError(f"{job.folder / DICOM} may not be from nrmc, and would be replaced. {advice}")
    if job.dicom and whole and not has_dicom:
        raise InputError(f"{job.folder} has the image, but no DICOM series. {advice}")
    return None if whole else replace(job, overwrite=True)


def _with_todays_defaults(stored: Settings, asked: Settings) -> Settings:
    """Release 0.1.0's `stored` settings, with auto for each number that the same request gave then."""
    former = [*_FORMER_DEFAULTS.items()]
    if any(getattr(asked, name) == value for name, value in PRESETS["fast"].items()):  # Others may be overridden.
        former += _FORMER_FAST.items()
    same = (name for name, value in former if getattr(stored, name) == value and getattr(asked, name) == AUTO)
    return stored.updated({**dict.fromkeys(same, AUTO), "stop_leeway": asked.stop_leeway})  # It had no criterion.
