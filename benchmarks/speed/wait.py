"""The wait from a scan's last readout to its images.

Beats are tracked as they are read, so once tracking outruns the scanner, the wait is that of a paced stream.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gadgets.chain.images import mrd_images
from gadgets.chain.run import run_chain
from gadgets.chain.series import wanted_series
from gadgets.export.results import write_results
from gadgets.mrd.acquisition import Acquisition
from gadgets.transports.file import open_scan
from gadgets.transports.warm_up import warm_up
from nrmc_core.journal import Journal
from nrmc_core.memory import memory_needed_bytes
from nrmc_core.settings import Settings
from speed.timing import peak_gb, unit_seconds


def report(path: Path, presets: list[str], output: Path | None) -> None:
    warm_up(Settings())
    for preset in presets:
        _report_preset(path, preset, output)


def _report_preset(path: Path, preset: str, output: Path | None) -> None:
    settings, journal, unit_s = Settings.preset(preset), Journal(), unit_seconds()
    volumes, ready_s, scan_ended_s = [], [], 0.0

    def noting_the_end(acquisitions: Iterator[Acquisition]) -> Iterator[Acquisition]:
        nonlocal scan_ended_s
        yield from acquisitions
        scan_ended_s = time.perf_counter()

    start_s = time.perf_counter()
    with open_scan(path) as (header, acquisitions):
        series = wanted_series(settings, online=True)
        for volume in run_chain(header, noting_the_end(acquisitions), settings, journal, series):
            list(mrd_images(volume, header, settings))
            volumes.append(volume)
            ready_s.append(time.perf_counter())
    unit_s, result = min(unit_s, unit_seconds()), volumes[-1].result
    assert result.breathing
    count, interval_s = len(result.breathing.times_s), np.median(np.diff(result.breathing.times_s))

    print(f"\nPreset {preset}: {count} beats, {result.grid.shape}, {header.coils} coils; one unit is {unit_s:.3f} s")
    for name, spent_s in (("tracking", journal.stage_seconds["tracking"]), ("with reading", scan_ended_s - start_s)):
        print(f"  {name}: {spent_s / count:.3f} s a beat, {spent_s / count / interval_s:.2f} of the time between beats")
    for volume, at_s in zip(volumes, ready_s, strict=True):
        print(f"  {volume.label}: {at_s - scan_ended_s:.0f} s, {(at_s - scan_ended_s) / unit_s:.0f} units")
    print("  stages, s:", ", ".join(f"{stage} {spent_s:.1f}" for stage, spent_s in journal.stage_seconds.items()))
    expected_gb = memory_needed_bytes(result.grid, header.coils or 1, settings) / 1e9
    print(f"  peak memory so far: {peak_gb():.1f} GB; expected from the header: {expected_gb:.1f} GB", flush=True)
    if output:
        (output / preset).mkdir(parents=True)
        write_results(output / preset, volumes, header, settings, journal)
