"""How time and memory grow with the job."""

import pickle
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil

from gadgets.transports.warm_up import warm_up
from nrmc_core import Grid, Journal, Settings, reconstruct
from nrmc_core.simulation import PROTOCOLS, simulate
from speed.timing import in_fresh_process, peak_gb

_FOV_MM = PROTOCOLS["demo"].grid.fov_mm
BASE = replace(PROTOCOLS["demo"], grid=Grid((60, 120, 120), _FOV_MM), beats=200, coils=8, samples=200, states=3)
"""Long enough for work during the scan. The jobs keep its samples a cone, so that each grows in one way only."""
JOBS = {
    "base": BASE,
    "4 x beats": replace(BASE, beats=4 * BASE.beats),
    "8 x voxels": replace(BASE, grid=Grid((120, 240, 240), _FOV_MM)),
    "4 x coils": replace(BASE, coils=4 * BASE.coils),
}


def _store(name: str, path: Path) -> None:
    path.write_bytes(pickle.dumps(simulate(JOBS[name])[0]))


def _measure(path: Path) -> dict[str, float]:
    """The motion is fitted on grids of fixed resolution, so the whole time alone would hide the solve's growth."""
    warm_up(Settings())
    idle_gb = psutil.Process().memory_info().rss / 1e9
    with path.open("rb") as file:
        scan = pickle.load(file)
    start, journal = time.perf_counter(), Journal()
    reconstruct(scan, Settings(iterations=3), journal=journal)  # The criterion would also follow the sampling.
    whole_s, stages_s = time.perf_counter() - start, journal.stage_seconds
    return {
        "Whole, s": whole_s,
        "During the scan, s": stages_s["tracking"] + stages_s["head start"],
        "Final solve, s": stages_s["nonrigid solve"],
        "Memory beyond the libraries, GB": peak_gb() - idle_gb,
    }


def report() -> None:
    print(f"\nScaling from {BASE.beats} beats, {BASE.grid.shape}, {BASE.coils} coils")
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in JOBS:
            in_fresh_process(_store, name, Path(folder) / "scan")
            found[name] = in_fresh_process(_measure, Path(folder) / "scan")
            print(f"  {name}")
            for measure, value in found[name].items():
                print(f"    {measure}: {value:.3g} ({value / found['base'][measure]:.1f} x)", flush=True)
