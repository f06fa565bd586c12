"""What it costs to take the trajectory from a Pulseq file, against a scan that carries its own."""

import tempfile
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gadgets.chain import read_beats
from gadgets.mrd.acquisition import HEAD_DTYPE, Acquisition
from gadgets.mrd.header import parse_header
from gadgets.pulseq.join import with_sequence
from gadgets.pulseq.sequence import read_sequence
from nrmc_core import Journal, Settings
from speed.timing import in_fresh_process, peak_gb

_COILS = 8
_HEADER = b"<ismrmrdHeader/>"


def _write(path: Path, size: str, form: str) -> float:
    from gadgets.pulseq.writing.write import write_sequence
    from nrmc_core.sequence.protocol_options import ProtocolOptions

    start = time.perf_counter()
    write_sequence(path, path.with_suffix(".png"), ProtocolOptions(size=size, format=form), phantom=False)
    return time.perf_counter() - start


def _bare_readouts(path: Path) -> list[Acquisition]:
    """They share one array of noise, so that the memory is the reader's."""
    sequence = read_sequence(path)
    noise = np.random.default_rng(0).standard_normal((_COILS, 2 * sequence.samples[0]), np.float32).view(np.complex64)
    heads = np.zeros(len(sequence), HEAD_DTYPE)
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
    return [Acquisition(head, np.empty((noise.shape[1], 0), np.float32), noise) for head in heads]


def _measure(path: Path) -> str:
    idle_gb, settings, readouts = peak_gb(), Settings(sequence_path=str(path)), _bare_readouts(path)
    start = time.perf_counter()
    header, described, as_joined = with_sequence(parse_header(_HEADER), readouts, settings, Journal())
    opened_s, joining_s = time.perf_counter() - start, [0.0]

    def timed() -> Iterator[Acquisition]:
        before = time.perf_counter()
        for readout in described:
            joining_s[0] += time.perf_counter() - before
            yield readout
            before = time.perf_counter()

    start = time.perf_counter()
    messages = read_beats(header, timed(), replace(as_joined, sequence_path=""), Journal())
    ((beats, _),) = deque(enumerate(messages, -1), maxlen=1)
    rest_s = time.perf_counter() - start - joining_s[0]
    return (
        f"opened in {opened_s:.1f} s; {1e3 * joining_s[0] / beats:.1f} ms a beat, {joining_s[0] / rest_s:.2f} of the "
        f"rest of the first gadget; peak memory {peak_gb():.2f} GB, from {idle_gb:.2f} before"
    )


def report(size: str) -> None:
    print(f"\nThe sequence of size {size}")
    with tempfile.TemporaryDirectory() as folder:
        for form in ("1.5", "rotations"):
            written_s = in_fresh_process(_write, path := Path(folder) / "cones.seq", size, form)
            print(f"  {form}: {path.stat().st_size / 1e6:.1f} MB, written in {written_s:.0f} s")
            print(f"    {in_fresh_process(_measure, path)}", flush=True)
