"""The record of a run, as JSON."""

import json
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from gadgets.export.folder import FORMAT_VERSION
from gadgets.export.paths import warnings_without_paths, without_paths
from gadgets.series import Volume
from nrmc_core.runtime.checksums import with_records
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.machine import peak_memory_bytes
from nrmc_core.settings import Settings

DEFAULTS_VERSION = 3
"""Rises when a default or a preset changes. Release 0.1.0 had the first, and does not state it."""


def write_summary(path: Path, volume: Volume, settings: Settings, journal: Journal, dicom: bool) -> None:
    """Vectors are ordered (read, phase, slice), as in the other outputs."""
    summary = {
        "format_version": FORMAT_VERSION,
        "software_version": version("nrmc"),
        "defaults_version": DEFAULTS_VERSION,
        "settings": asdict(with_records(settings)),
        "motion_applied": volume.result.motion,
        "marks": [mark.name.lower() for mark in volume.status.marks],
        "failure": without_paths(volume.status.nonrigid_failure, settings),
        "partial": volume.status.partial,
        "undersampled": volume.status.undersampled,
        "unreliable": without_paths(volume.status.unreliable, settings),
        "dicom": dicom,
        "matrix": volume.grid.shape[::-1],
        "voxel_mm": volume.grid.voxel_mm[::-1].tolist(),
        "inferred": journal.inferred,
        "warnings": warnings_without_paths(journal.warnings, settings),
        "stage_seconds": {stage: round(seconds, 3) for stage, seconds in journal.stage_seconds.items()},
        "residuals": [float(residual) for residual in volume.result.residuals],
        "peak_memory_bytes": peak_memory_bytes(),
    }
    path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="ascii")
