"""A large radial scan without heartbeats or iNAVs, from its file."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np

from gadgets.export.simulation import read_truth, write_simulation
from nrmc_core import Grid, Journal, Settings
from nrmc_core.runtime.memory import memory_needed_bytes
from nrmc_core.simulation import Protocol, Scanner, Subject, image_errors
from speed.operators import pair_seconds
from speed.timing import in_fresh_process

FRAMES, READOUTS, SAMPLES = 2000, 50, 384
PROTOCOL = Protocol(
    Grid((192,) * 3, (288,) * 3), None, FRAMES, 8, READOUTS, SAMPLES, states=16, trajectory="radial", continuous=True
)
SCANNER = Scanner(readout_ms=2, repetition_ms=4, oversampling=1, delays_us=(2, -1, 1.5), arms=True)


def write(path: Path) -> None:
    write_simulation(path, PROTOCOL, Subject(seed=1), Journal(), SCANNER)


def report(scan: Path | None, output: Path | None) -> None:
    """The `scan` is written if it does not exist."""
    with tempfile.TemporaryDirectory() as folder:
        scan, results = scan or Path(folder) / "scan.h5", (output or Path(folder)) / "continuous"
        if not scan.exists():
            in_fresh_process(write, scan)
        before_s, start = in_fresh_process(pair_seconds), time.perf_counter()
        subprocess.run([sys.executable, "-m", "gadgets.cli", "recon", scan, "-o", results], check=True)
        spent_s, pairs_s = time.perf_counter() - start, (before_s, in_fresh_process(pair_seconds))
        summary = json.loads((results / "summary.json").read_text())
        image = np.asarray(nibabel.Nifti1Image.from_filename(results / "image.nii.gz").dataobj).T
        errors = image_errors(image, read_truth(scan))
    expected = memory_needed_bytes(PROTOCOL.grid, PROTOCOL.coils, Settings(), FRAMES * READOUTS * SAMPLES)
    print("\nContinuous scan\n  one pair: {:.1f} s before and {:.1f} s after".format(*pairs_s))
    print(f"  whole run: {spent_s:.0f} s, {spent_s / (sum(pairs_s) / 2):.0f} pairs")
    print("  stages, s:", ", ".join(f"{stage} {spent:.1f}" for stage, spent in summary["stage_seconds"].items()))
    print("  errors:", ", ".join(f"{region} {error:.3f}" for region, error in errors.items()))
    print(f"  peak memory: {summary['peak_memory_bytes'] / 1e9:.1f} GB; expected: {expected / 1e9:.1f} GB", flush=True)
