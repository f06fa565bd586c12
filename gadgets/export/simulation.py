"""A simulated scan as an ISMRMRD file, with its ground truth beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.scan_writer import write_scan
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.simulation import Protocol, Scanner, Subject, Truth, simulate

TRUTH_FORMAT_VERSION = 1


def truth_path(scan_path: Path) -> Path:
    return scan_path.with_suffix(".truth.npz")


def write_simulation(
    scan_path: Path, protocol: Protocol, subject: Subject, journal: Journal, scanner: Scanner | None = None
) -> Truth:
    """Simulate a scan, write it and its truth, and return the truth."""
    with journal.stage("simulation"):
        scan, truth = simulate(
            protocol, subject, lambda done, total: journal.progress("simulation", done / (total + 1)), scanner=scanner
        )
        write_scan(scan_path, scan)
        stored: dict[str, Any] = {"format_version": TRUTH_FORMAT_VERSION, **truth.arrays()}
        np.savez_compressed(truth_path(scan_path), **stored)
    return truth


def read_truth(scan_path: Path) -> Truth:
    """The ground truth that was written beside a simulated scan.

    Args:
        scan_path: The scan's own path, such as `SCAN.h5` for `SCAN.truth.npz`.
    """
    with np.load(truth_path(scan_path)) as file:
        arrays = dict(file)
    if arrays.pop("format_version", None) != TRUTH_FORMAT_VERSION:
        raise InputError(f"{truth_path(scan_path)} is not a ground truth that this version reads. Simulate it again.")
    return Truth.from_arrays(arrays)
