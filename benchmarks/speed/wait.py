"""The wait from a scan's last readout to its images.

Beats are tracked as they are read, so once tracking outruns the scanner, the wait is that of a paced stream.
"""

import time
from pathlib import Path

import numpy as np

from gadgets.chain.buffer import buffer_by_bin
from gadgets.chain.emit import emit
from gadgets.chain.images import mrd_images
from gadgets.chain.reconstruct import reconstruct
from gadgets.chain.series import wanted_series
from gadgets.chain.split import split_heartbeats
from gadgets.chain.track import track_inavs
from gadgets.export.results import write_results
from gadgets.transports.file import open_scan
from gadgets.transports.warm_up import warm_up
from nrmc_core import Journal, Settings
from nrmc_core.memory import memory_needed_bytes
from speed.timing import peak_gb, unit_seconds


def report(path: Path, presets: list[str], output: Path | None) -> None:
    """The presets differ only in what follows the scan's end, so they share one pass of tracking."""
    warm_up(Settings())
    journal, start = Journal(), time.perf_counter()
    with open_scan(path) as (header, acquisitions):
        beats = split_heartbeats(acquisitions, header, Settings(), journal)
        (scan,) = buffer_by_bin(track_inavs(beats, Settings(), journal))
    count, intake_s = len(scan.beats), time.perf_counter() - start
    interval_s = np.median(np.diff([beat.time_s for beat in scan.beats]))
    print(f"\n{count} beats, {scan.start.grid.shape}, {header.coils} coils")
    for name, spent_s in (("Tracking", journal.stage_seconds["tracking"]), ("With reading", intake_s)):
        print(f"{name}: {spent_s / count:.3f} s a beat, {spent_s / count / interval_s:.2f} of the time between beats")

    for preset in presets:
        settings, journal, unit_s = Settings.preset(preset), Journal(), unit_seconds()
        volumes, waits_s, start = [], [], time.perf_counter()
        for volume in emit(reconstruct([scan], wanted_series(settings, online=True), settings, journal), journal):
            list(mrd_images(volume, header, settings))
            volumes.append(volume)
            waits_s.append(time.perf_counter() - start)
        unit_s = min(unit_s, unit_seconds())
        print(f"\nPreset {preset}; one unit is {unit_s:.3f} s")
        for volume, wait_s in zip(volumes, waits_s, strict=True):
            print(f"  {volume.label}: {wait_s:.0f} s, {wait_s / unit_s:.0f} units")
        print("  stages, s:", ", ".join(f"{stage} {spent_s:.1f}" for stage, spent_s in journal.stage_seconds.items()))
        expected_gb = memory_needed_bytes(scan.start.grid, header.coils or 1, settings) / 1e9
        print(f"  peak memory so far: {peak_gb():.1f} GB; expected from the header: {expected_gb:.1f} GB", flush=True)
        if output:
            (output / preset).mkdir(parents=True)
            write_results(output / preset, volumes, header, settings, journal)
