"""Design a sequence from a site's options, check it, and write its Pulseq file and its picture."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from gadgets.pulseq.writing.builder import NOISE, WAIT, Builder
from gadgets.pulseq.writing.checks import check_sequence
from gadgets.pulseq.writing.coronary import DUMMY_BEATS, Coronary
from gadgets.pulseq.writing.phantom import Phantom
from gadgets.pulseq.writing.picture import draw_sequence
from gadgets.pulseq.writing.saving import save_sequence
from gadgets.pulseq.writing.waveforms import Waveforms
from nrmc_core.data.scan import Grid
from nrmc_core.options import AUTO
from nrmc_core.sequence.design import Design, coronary_design, phantom_design
from nrmc_core.sequence.protocol_options import ProtocolOptions

Rows = list[tuple[str, str]]
_PHANTOM_SAMPLE = 40
"""About this many of the phantom's cones are checked and drawn. It is a judgement that keeps the checks quick."""


def write_sequence(path: Path, picture: Path, options: ProtocolOptions, phantom: bool) -> dict[str, Rows]:
    """Write the sequence to `path` and its `picture`, and return the rows of a summary under their headings.

    Raises InputError, before anything is written, if the scanner could not play it.
    """
    design = phantom_design(options) if phantom else coronary_design(options)
    form = options.format if options.format != AUTO else "rotations" if design.hardware.is_ge else "1.5"
    # Beats differ only in their cones, so a few tell of all. The first has the cones of the pole and the equator.
    build: Callable[[], Builder]
    if phantom:
        cones = range(design.imaging.count)
        sample: Builder = Phantom(design, "1.5", cones[:: len(cones) // _PHANTOM_SAMPLE])
        build = partial(Phantom, design, form, cones)
    else:
        sample = Coronary(design, options, "1.5", [None, design.beats // 2, 0])
        build = partial(Coronary, design, options, form, [*[None] * DUMMY_BEATS, *range(design.beats)])
    waveforms = Waveforms.of(sample)
    checks = list(check_sequence(sample, waveforms, options))

    whole = build()
    signature = save_sequence(whole, path, form)
    draw_sequence(picture, sample, waveforms)
    timing = [("scan time", _minutes(whole.now_s))] if phantom else list(_beat_timing(sample, waveforms, options))
    return {
        "Protocol (read x phase x slice)": list(_protocol(design, options, whole)),
        "Timing": [("TR", f"{whole.tr_s * 1e3:.2f} ms"), *timing],
        "Checks": checks,
        "File": [("format", f"Pulseq {'1.5.1, with rotations' if whole.rotates else form}"),
                 ("size", f"{path.stat().st_size / 1e6:.1f} MB"), ("signature", signature)],
    }  # fmt: skip


def _protocol(design: Design, options: ProtocolOptions, built: Builder) -> Iterator[tuple[str, str]]:
    """Yield the summary's rows on the geometry and the readout."""
    yield "scanner", f"{options.system}, {design.hardware.tesla:g} T"
    yield "field of view", f"{_sizes(design.grid.fov_mm)} mm"
    yield "image", f"{_matrix(design.grid)}; {design.imaging.count} cones"
    if design.inav and design.inav_grid:
        sampling = "the Nyquist rate" if options.acceleration == 1 else f"undersampled {options.acceleration:g} times"
        yield "heartbeats", f"{design.beats}, of {options.cones_per_beat} cones each; {sampling}"
        yield "iNAV", f"{_matrix(design.inav_grid)}; {design.inav.count} cones"
    yield "readout", f"{design.imaging.readout_s * 1e3:.2f} ms; {design.samples} samples of {design.dwell_s * 1e6:g} us"
    yield "flip angle", f"{built.flip_degrees:g} degrees"


def _beat_timing(sample: Builder, waveforms: Waveforms, options: ProtocolOptions) -> Iterator[tuple[str, str]]:
    """Yield the summary's rows on the windows of the `sample`'s last heartbeat, the scan time and the RMS B1."""
    trigger_s, noise_s = sample.windows_s[WAIT][0], sample.windows_s[NOISE][1]
    for name, (start_s, end_s) in sample.windows_s.items():
        if start_s > trigger_s:
            yield name, f"{(end_s - start_s) * 1e3:.1f} ms, from {(start_s - trigger_s) * 1e3:.1f} ms after the R wave"
    busy_s, rate = sample.now_s - trigger_s, options.heart_rate_bpm
    period_s = (heartbeats := math.floor(busy_s * rate / 60) + 1) * 60 / rate
    missed = f". It ends after {busy_s * 1e3:.0f} ms, and so takes {heartbeats} heartbeats: lower trigger_delay_ms"
    total_s = noise_s + (sample.design.beats + DUMMY_BEATS) * period_s
    yield "scan time", f"{_minutes(total_s)} at {rate:g} beats a minute{missed * (heartbeats > 1)}"
    energy = sum(np.trapezoid(b1_ut**2, times_s) for times_s, b1_ut in waveforms.pulses if times_s[0] > trigger_s)
    yield "B1, root mean square", f"{math.sqrt(energy / period_s):.1f} uT; the scanner works out the SAR"


def _minutes(duration_s: float) -> str:
    return "{} min {} s".format(*divmod(round(duration_s), 60))


def _matrix(grid: Grid) -> str:
    return f"{_sizes(grid.shape)} voxels of {grid.voxel_mm[2]:.3g} mm"


def _sizes(values: tuple[float, ...]) -> str:
    return " x ".join(f"{value:g}" for value in values[::-1])
