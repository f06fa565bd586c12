"""How time and memory grow with the job."""

import pickle
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil

from gadgets.transports.warm_up import warm_up
from nrmc_core import Grid, Settings, reconstruct
from nrmc_core.simulation import PROTOCOLS, Protocol, simulate
from speed.timing import in_fresh_process, peak_gb

BASE = replace(PROTOCOLS["demo"], beats=200, coils=8, samples=200, states=3)
"""Long enough for work during the scan. The jobs keep its samples a cone, so that each grows in one way only."""
JOBS = {
    "base": BASE,
    "4 x beats": replace(BASE, beats=4 * BASE.beats),
    "8 x voxels": replace(BASE, grid=Grid(tuple(2 * n for n in BASE.grid.shape), BASE.grid.fov_mm)),
    "4 x coils": replace(BASE, coils=4 * BASE.coils),
}


def _store(protocol: Protocol, path: Path) -> None:
    path.write_bytes(pickle.dumps(simulate(protocol)[0]))


def _measure(path: Path) -> tuple[float, float]:
    """Seconds, and GB beyond what the loaded libraries take."""
    warm_up(Settings())
    idle_gb = psutil.Process().memory_info().rss / 1e9
    with path.open("rb") as file:
        scan = pickle.load(file)
    start = time.perf_counter()
    reconstruct(scan, Settings(iterations=3))  # The criterion would also follow the sampling.
    return time.perf_counter() - start, peak_gb() - idle_gb


def report() -> None:
    print(f"\nScaling from {BASE.beats} beats, {BASE.grid.shape}, {BASE.coils} coils")
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, protocol in JOBS.items():
            in_fresh_process(_store, protocol, Path(folder) / "scan")
            spent_s, gb = found[name] = in_fresh_process(_measure, Path(folder) / "scan")
            base_s, base_gb = found["base"]
            print(
                f"  {name}: {spent_s:.0f} s ({spent_s / base_s:.1f} x), {gb:.2f} GB ({gb / base_gb:.1f} x)", flush=True
            )
