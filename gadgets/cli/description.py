"""The text of `nrmc inspect`. Of the header it shows only the encodings, so it cannot name a patient."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from gadgets.cli.console import listing
from gadgets.cli.survey import MOTIONS, Beats, Survey
from gadgets.ingest.census import PLAIN, Census
from gadgets.ingest.pick import SEPARATE_IMAGES
from gadgets.mrd.geometry import Placement
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid, Recording
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

_Rows = Iterator[tuple[str, str]]


def describe_scan(survey: Survey, settings: Settings, journal: Journal) -> Iterator[str]:
    """Yield the lines that describe a surveyed scan. The last says whether it can be reconstructed with `settings`."""
    beats = survey.beats
    sections = {
        "Readouts": _readouts(survey.census),
        "Geometry (read x phase x slice; vectors in LPS)": _geometry(survey, journal),
        "Frames" if beats and beats.start.continuous else "Heartbeats": _heartbeats(beats) if beats else (),
        "Recordings of the breathing": map(_recording, beats.start.recordings) if beats else (),
        "Inferred": ((name, _plain(value)) for name, value in journal.inferred.items()),
        "Warnings": ((warning["code"], warning["message"]) for warning in journal.warnings),
        "Reconstruction": _reconstruction(survey),
    }
    yield from listing(sections)
    yield _verdict(survey, settings.motion)


def _readouts(census: Census) -> _Rows:
    if not census.groups:
        yield "all", "0"
    for (kind, space), group in census.groups.items():
        sizes = f"coils {_span(group.coils)}, samples {_span(group.samples)}, trajectory columns {_span(group.columns)}"
        yield f"{kind}, encoding {space}", f"{group.count}; {sizes}"
    for name, values in census.images.items():
        if len(values) > 1:
            yield SEPARATE_IMAGES[name], f"{len(values)}; counter {name} {_span(values)}"


def _geometry(survey: Survey, journal: Journal) -> _Rows:
    for space, encoding in enumerate(survey.header.encodings):
        if encoding is None:
            yield f"encoding {space}", "no usable matrix and field of view"
            continue
        yield f"encoding {space}", _grid(encoding.encoded)
        yield f"encoding {space}, trajectory", f"{encoding.trajectory!r:.30}"
        if encoding.recon != encoding.encoded:
            yield f"encoding {space}, recon space", _grid(encoding.recon)
    heads = [group.first_head for (kind, _), group in survey.census.groups.items() if kind == PLAIN]
    if survey.beats or heads:
        placement = (
            survey.beats.start.placement
            if survey.beats
            else Placement.from_head(heads[0], journal, survey.header.table_offset_mm)
        )
        yield "position", f"{_vector(placement.position_mm)} mm"
        directions = zip(("read", "phase", "slice"), placement.axes[::-1], strict=True)
        yield "directions", ", ".join(f"{name} {_vector(direction)}" for name, direction in directions)


def _heartbeats(beats: Beats) -> _Rows:
    if beats.start.continuous:
        yield "frames", f"{len(beats.times_s)}, cut from a scan that runs on"
    else:
        yield "beats", f"{len(beats.times_s)}, of which {beats.complete} have both imaging readouts and an iNAV"
    if len(beats.times_s) > 1:
        yield "duration", f"{np.ptp(beats.times_s):.0f} s; median interval {np.median(np.diff(beats.times_s)):.2f} s"
    yield "imaging", f"{beats.readouts['imaging']} readouts, matrix {_sizes(beats.start.grid.shape)}"
    yield "image", _grid(beats.start.recon_grid)
    if beats.start.inav_grid:
        yield "iNAV", f"{beats.readouts['iNAV']} readouts, matrix {_sizes(beats.start.inav_grid.shape)}"
    noise = beats.start.noise
    yield "coils used", f"{beats.coils}; " + ("no noise scan" if noise is None else f"{noise.shape[1]} noise samples")


def _recording(recording: Recording) -> tuple[str, str]:
    times_s = recording.times_s
    span = f"from {times_s[0]:.1f} to {times_s[-1]:.1f} s of the scan"
    if not recording.on_scan_clock:
        span = f"for {np.ptp(times_s):.1f} s, on a clock of its own"
    return recording.kind, f"{len(times_s)} samples at {1 / np.median(np.diff(times_s)):.4g} Hz, {span}"


def _reconstruction(survey: Survey) -> _Rows:
    previous = None
    for motion in MOTIONS:
        refusal = survey.refusals.get(motion)
        if refusal is None:
            yield f"--motion {motion}", f"Yes, in about {survey.memory_bytes[motion] / 1e9:.1f} GB of memory."
        else:
            yield f"--motion {motion}", "No, for the same reason." if refusal == previous else f"No. {refusal}"
        previous = refusal


def _verdict(survey: Survey, wanted: str) -> str:
    possible = [motion for motion in MOTIONS if motion not in survey.refusals]
    if wanted in possible:
        return f"This scan can be reconstructed with --motion {wanted}."
    if possible:
        return f"This scan can be reconstructed only with --motion {' or '.join(possible)}."
    return "This scan cannot be reconstructed with these settings."


def _grid(grid: Grid) -> str:
    return f"{_sizes(grid.shape)} voxels of {_sizes(grid.voxel_mm)} mm, FOV {_sizes(grid.fov_mm)} mm"


def _sizes(values: Sequence[float] | RealArray) -> str:
    """Format sizes that are given as (slice, phase, read) as "read x phase x slice"."""
    return " x ".join(f"{value:.4g}" for value in values[::-1])


def _vector(values: Iterable[float]) -> str:
    return "(" + ", ".join(f"{round(value, 3) + 0.0:g}" for value in values) + ")"


def _span(values: Collection[int]) -> str:
    return str(min(values)) if len(values) == 1 else f"{min(values)} to {max(values)}"


def _plain(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
