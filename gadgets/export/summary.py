"""The record of a run, as JSON."""

import json
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from gadgets.chain.series import Volume
from nrmc_core.journal import Journal
from nrmc_core.machine import peak_memory_bytes
from nrmc_core.settings import Settings

FORMAT_VERSION = 1
DEFAULTS_VERSION = 3
"""Rises when a default or a preset changes. Release 0.1.0 had the first, and does not state it."""


def write_summary(path: Path, volume: Volume, settings: Settings, journal: Journal, dicom: bool) -> None:
    """Vectors are ordered (read, phase, slice), as in the other outputs."""
    summary = {
        "format_version": FORMAT_VERSION,
        "software_version": version("nrmc"),
        "defaults_version": DEFAULTS_VERSION,
        "settings": asdict(settings),
        "motion_applied": volume.result.motion,
        "failure": volume.status.nonrigid_failure,
        "partial": volume.status.partial,
        "undersampled": volume.status.undersampled,
        "unreliable": volume.status.unreliable,
        "dicom": dicom,
        "matrix": volume.grid.shape[::-1],
        "voxel_mm": volume.grid.voxel_mm[::-1].tolist(),
        "inferred": journal.inferred,
        "warnings": journal.warnings,
        "stage_seconds": {stage: round(seconds, 3) for stage, seconds in journal.stage_seconds.items()},
        "residuals": [float(residual) for residual in volume.result.residuals],
        "peak_memory_bytes": peak_memory_bytes(),
    }
    path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="ascii")


def read_summary(path: Path) -> dict[str, Any]:
    """Empty if there is no summary at `path`, or none that this version can read."""
    try:
        summary = json.loads(path.read_bytes())
        return summary if summary["format_version"] == FORMAT_VERSION else {}
    except (OSError, ValueError, LookupError, TypeError):
        return {}
