"""What a results folder holds. Imports nothing heavy, so that a folder is checked at once."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gadgets.export.destination import Destination
from nrmc_core.settings import MOST_BINS

FORMAT_VERSION = 1
NIFTI, MRD_IMAGES, MOTION_TABLE, SUMMARY = "image.nii.gz", "images.h5", "motion.csv", "summary.json"
REPORT, DICOM, STATES, ESTIMATE = "report.html", "dicom/", "states.nii.gz", "estimate.npz"
FIELD, SELF_INAV = "field_bin{}.nii.gz", "self_inav_bin{}.nii.gz"
MOTION_FILES = tuple(name.format(bin) for name in (FIELD, SELF_INAV) for bin in range(MOST_BINS))
RESULT_FILES = NIFTI, STATES, MRD_IMAGES, MOTION_TABLE, *MOTION_FILES, ESTIMATE, REPORT, SUMMARY
"""The summary comes last: a folder that has one is complete."""


def results_destination(
    folder: Path, overwrite: bool = False, *, dicom: bool = False, extras: Sequence[str] = ()
) -> Destination:
    """For the result files and `extras`.

    A folder named dicom may well be the user's own, so it is one of the set only if this run or the last wrote it.
    """
    folders = [DICOM] if dicom or read_summary(folder / SUMMARY).get("dicom") is True else []
    return Destination(folder, (*extras, *folders, *RESULT_FILES), overwrite)


def read_summary(path: Path) -> dict[str, Any]:
    """Empty if there is no summary at `path`, or none that this version can read."""
    try:
        summary = json.loads(path.read_bytes())
        return summary if summary["format_version"] == FORMAT_VERSION else {}
    except (OSError, ValueError, LookupError, TypeError):
        return {}
