"""The wait for the images of a scan that is streamed to `nrmc serve` at the scanner's pace."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gadgets.ingest.grids import Grids
from gadgets.mrd.wire import Kind, Message
from gadgets.series import Series
from gadgets.transports.client import exchange, scan_messages
from gadgets.transports.file import open_scan
from nrmc_core import Grid, Journal, Settings
from nrmc_core.runtime.memory import memory_needed_bytes
from speed.operators import pair_seconds
from speed.timing import in_fresh_process


class _ScanClock:
    """When the scanner would have taken its last readout. A sender that falls behind does not shorten the wait."""

    def __init__(self) -> None:
        self.started_s = self.ended_s = 0.0

    def watch(self, messages: Iterable[Message]) -> Iterator[Message]:
        self.started_s, stamps = time.monotonic(), []
        for message in messages:
            if message.kind is Kind.ACQUISITION:
                stamps.append(int(message.acquisition().head["acquisition_time_stamp"]))
            elif message.kind is Kind.CLOSE:
                length_s = (max(stamps) - stamps[0]) * Settings().tick_ms / 1000
                self.ended_s = min(time.monotonic(), self.started_s + length_s)
            yield message


def report(path: Path, presets: list[str], output: Path | None, sequence: Path | None) -> None:
    for preset in presets:
        flags = ["--preset", preset, *(["--sequence", str(sequence)] if sequence else [])]
        before_s, clock = in_fresh_process(pair_seconds), _ScanClock()
        with tempfile.TemporaryDirectory() as spool, _server(Path(spool), flags) as (port, log):
            with open_scan(path) as (header, acquisitions):
                messages = clock.watch(scan_messages(header, acquisitions, {}, Journal()))
                reply = exchange(("127.0.0.1", port), messages, Settings().tick_ms)
            if reply.errors:
                raise RuntimeError(" ".join(reply.errors))
            results = Path(_await(log, "the results are in (.*)"))
            summary = json.loads((results / "summary.json").read_text())
            if output:
                shutil.copytree(results, output / preset)
        pairs_s = before_s, in_fresh_process(pair_seconds)

        print(f"\nPreset {preset}: {summary['matrix']}, {header.coils} coils, {clock.ended_s - clock.started_s:.0f} s")
        print("  one pair: {:.1f} s before the scan and {:.1f} s after it".format(*pairs_s))
        for series in (Series.PREVIEW, Series.FINAL):
            wait_s = reply.arrived_s[series] - clock.ended_s
            print(f"  {series.name.lower()}: {wait_s:.1f} s, {wait_s / (sum(pairs_s) / 2):.2f} pairs")
        print("  stages, s:", ", ".join(f"{stage} {spent:.1f}" for stage, spent in summary["stage_seconds"].items()))
        print(f"  steps of the final solve: {len(summary['residuals'])}")
        grid = Grid(summary["matrix"][::-1], (1, 1, 1)) if sequence else Grids(header, Settings()).largest
        expected_gb = memory_needed_bytes(grid, header.coils or 1, Settings.preset(preset)) / 1e9
        print(f"  peak memory: {summary['peak_memory_bytes'] / 1e9:.1f} GB; expected: {expected_gb:.1f} GB", flush=True)


@contextmanager
def _server(spool: Path, flags: list[str]) -> Iterator[tuple[int, Iterable[str]]]:
    """Its port and its log, once it is ready."""
    command = sys.executable, "-m", "gadgets.cli", "serve", "--port", "0", "--spool", str(spool), *flags
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            log = process.stderr or ()
            port = int(_await(log, r"listening on \S+ port (\d+)"))
            _await(log, "(kernels ready)")
            yield port, log
        finally:
            process.terminate()


def _await(log: Iterable[str], pattern: str) -> str:
    for line in log:
        if found := re.search(pattern, line):
            return found[1]
        if "could not be kept" in line or "trial reconstruction failed" in line:
            raise RuntimeError(line)
    raise RuntimeError("The server has stopped.")
