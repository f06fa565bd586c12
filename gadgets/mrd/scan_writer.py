"""A `Scan` as plain-case ISMRMRD: noise first, then each beat's two blocks, and its recordings as waveforms."""

import os
from collections.abc import Iterator
from itertools import pairwise
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import h5py
import numpy as np

from gadgets.mrd.acquisition import HEAD_DTYPE, LABEL_COUNTERS, LAST_IN_MEASUREMENT, NAVIGATION, NOISE, Acquisition
from gadgets.mrd.geometry import lps_to_gradient_axes
from gadgets.mrd.hdf5 import write_group, write_waveforms, written_whole
from gadgets.mrd.header import NORMALISED_PARAMETER, OVERSHOOT, SHORTFALL
from gadgets.mrd.waveform import USUAL_IDS, Waveform, as_waveforms
from nrmc_core.arrays import Array, ComplexArray, IntArray, RealArray
from nrmc_core.data.frames import ASSUMED_REPETITION_S
from nrmc_core.data.scan import Grid, Readouts, Scan
from nrmc_core.errors import InputError
from nrmc_core.settings import Settings

# The format wants these, and a Scan need not record them.
_DWELL_US = 4.0
_POSITION = "HFS"
_TRIGGER_DELAY_TICKS = 200
_RESONANCE_HZ = 63_870_000
_NOISE_READOUT_SAMPLES = 256
_NOON_TICKS = 17_280_000
"""The clock's start for a scan that needs time before it, as a recording may."""


def write_scan(path: str | os.PathLike[str], scan: Scan) -> None:
    """Write `scan` as an ISMRMRD HDF5 file, replacing any file at `path`."""
    with written_whole(path) as memory, h5py.File(memory, "w") as file:
        write_group(file.create_group("dataset"), *scan_to_mrd(scan))
        write_waveforms(file["dataset"], _scan_waveforms(scan))


def scan_to_mrd(scan: Scan) -> tuple[bytes, Iterator[Acquisition]]:
    """The XML header and the readouts of `scan`, which are axial unless they state their axes."""
    if scan.inav_geometry is not None:
        raise InputError("An iNAV with a geometry of its own cannot be written to a file, since none is read from one.")
    return header_xml(scan), numbered(_acquisitions(scan))


def _scan_waveforms(scan: Scan) -> list[Waveform]:
    """Its belt and pilot tone, in order of time. One that is not on the scan's clock is stamped hours before it."""
    waveforms: list[Waveform] = []
    for recording in scan.recordings:
        first_s, stamp = scan.beats[0].time_s, _first_trigger(scan) + _TRIGGER_DELAY_TICKS * (not scan.continuous)
        if not recording.on_scan_clock:
            first_s, stamp = recording.times_s[0], 1
        waveforms += as_waveforms(recording, stamp - first_s * 1000 / Settings.tick_ms)
    return sorted(waveforms, key=lambda each: each.head["time_stamp"])


def header_xml(scan: Scan, coils: int | None = None) -> bytes:
    """The least header that describes the scan. One without beats needs its number of `coils` given."""
    coils = coils or next(part.data.shape[0] for beat in scan.beats for part in (beat.imaging, beat.inav) if part)
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    SubElement(SubElement(root, "measurementInformation"), "patientPosition").text = _POSITION
    SubElement(SubElement(root, "acquisitionSystemInformation"), "receiverChannels").text = str(coils)
    resonance_hz = round(scan.resonance_hz or _RESONANCE_HZ)
    SubElement(SubElement(root, "experimentalConditions"), "H1resonanceFrequency_Hz").text = str(resonance_hz)
    for grid in filter(None, (scan.grid, scan.inav_grid)):
        encoding = SubElement(root, "encoding")
        for name in ("encodedSpace", "reconSpace"):
            space = SubElement(encoding, name)
            for tag, values in (("matrixSize", grid.shape), ("fieldOfView_mm", grid.fov_mm)):
                vector = SubElement(space, tag)
                for axis, value in zip("xyz", reversed(values), strict=True):
                    SubElement(vector, axis).text = str(value)
        SubElement(encoding, "encodingLimits")
        SubElement(encoding, "trajectory").text = "other"
    if _may_pass_for_per_cm(scan.grid):
        parameter = SubElement(SubElement(root, "userParameters"), "userParameterString")
        SubElement(parameter, "name").text, SubElement(parameter, "value").text = NORMALISED_PARAMETER
    for kind in sorted({each.kind for each in scan.recordings} & USUAL_IDS.keys()):
        entry = SubElement(root, "waveformInformation")
        SubElement(entry, "waveformName").text, SubElement(entry, "waveformType").text = kind, "respiratory"
        number = SubElement(SubElement(entry, "userParameters"), "userParameterLong")
        SubElement(number, "name").text, SubElement(number, "value").text = "waveformId", str(USUAL_IDS[kind])
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def _may_pass_for_per_cm(grid: Grid) -> bool:
    """With voxels of about 1 cm, a normalised trajectory fits the header in that unit too."""
    voxel_cm = min((mm / 10 for mm, size in zip(grid.voxel_mm, grid.shape, strict=True) if size > 1), default=0)
    return bool(1 - SHORTFALL <= voxel_cm <= (1 + OVERSHOOT) / (1 - SHORTFALL))


def _acquisitions(scan: Scan) -> Iterator[Acquisition]:
    if scan.noise is not None:
        yield from noise_readouts(
            scan.noise, _dwell_us(next((each.imaging for each in scan.beats if each.imaging), None))
        )
    for acquisition in _frames(scan) if scan.continuous else _heartbeats(scan):
        head = acquisition.head
        head["position"] = np.asarray(scan.position_mm) @ [head["slice_dir"], head["phase_dir"], head["read_dir"]]
        yield acquisition


def noise_readouts(noise: ComplexArray, dwell_us: float) -> Iterator[Acquisition]:
    """The `noise` [coil, sample], cut into readouts that are flagged as such."""
    for start in range(0, noise.shape[1], _NOISE_READOUT_SAMPLES):
        data = noise[:, start : start + _NOISE_READOUT_SAMPLES]
        head = acquisition_heads(np.array([data.shape[1]]), len(data), NOISE, dwell_us)[0]
        yield Acquisition(head, np.empty((data.shape[1], 0), np.float32), data)


def _first_trigger(scan: Scan) -> int:
    return _NOON_TICKS if scan.continuous or scan.recordings else 0


def _frames(scan: Scan) -> Iterator[Acquisition]:
    """Readouts that do not state their times come at the pace of the frames."""
    frames = [(beat.time_s - scan.beats[0].time_s, beat.imaging) for beat in scan.beats if beat.imaging]
    paces_s = [(next_s - time_s) / len(frame.lengths) for (time_s, frame), (next_s, _) in pairwise(frames)]
    repetition_s = float(np.median(paces_s or ASSUMED_REPETITION_S))
    for time_s, frame in frames:
        starts_s = repetition_s * np.arange(len(frame.lengths)) if frame.start_times_s is None else frame.start_times_s
        stamps = _first_trigger(scan) + np.rint((time_s + starts_s.astype(float)) * 1000 / Settings.tick_ms)
        yield from _block(frame, scan.grid, stamps, 0, flags=0, space=0)


def _heartbeats(scan: Scan) -> Iterator[Acquisition]:
    for beat in scan.beats:
        trigger = _first_trigger(scan) + round((beat.time_s - scan.beats[0].time_s) * 1000 / Settings.tick_ms)
        blocks: list[list[Acquisition]] = []
        if beat.imaging is not None:
            delays = _delays_ticks(beat.imaging, 0)
            blocks.append(list(_block(beat.imaging, scan.grid, trigger + delays, delays, flags=0, space=0)))
        if beat.inav is not None:
            grid, space = scan.inav_grid or scan.grid, int(scan.inav_grid is not None)
            delays = _delays_ticks(beat.inav, sum(map(len, blocks)))
            blocks.append(list(_block(beat.inav, grid, trigger + delays, delays, flags=NAVIGATION, space=space)))
        for block in sorted(filter(None, blocks), key=lambda block: block[0].head["acquisition_time_stamp"]):
            yield from block


def _delays_ticks(readouts: Readouts, before: int) -> RealArray:
    """[readout] since the trigger. Those that do not state their times take a tick each, as did those `before` them."""
    if readouts.start_times_s is None:
        return _TRIGGER_DELAY_TICKS + before + np.arange(len(readouts.lengths), dtype=float)
    return _TRIGGER_DELAY_TICKS + np.rint(readouts.start_times_s * 1000 / Settings.tick_ms).astype(float)


def _block(
    readouts: Readouts, grid: Grid, stamps: RealArray, delays_ticks: RealArray | int, flags: int, space: int
) -> Iterator[Acquisition]:
    heads = acquisition_heads(readouts.lengths, len(readouts.data), flags, _dwell_us(readouts))
    if readouts.to_gradient_axes is not None:
        directions = readouts.to_gradient_axes.T @ lps_to_gradient_axes(_POSITION)
        heads["slice_dir"], heads["phase_dir"], heads["read_dir"] = directions
    for label, counter in LABEL_COUNTERS.items():
        heads["idx"][counter] = 0 if readouts.labels is None else readouts.labels[label]
    heads["encoding_space_ref"] = space
    heads["trajectory_dimensions"] = 3
    heads["physiology_time_stamp"][:, 0] = delays_ticks
    heads["acquisition_time_stamp"] = stamps
    trajectory = (readouts.trajectory_per_mm * grid.voxel_mm)[:, ::-1].astype(np.float32, order="C")
    edges = [0, *np.cumsum(readouts.lengths).tolist()]
    for head, start, stop in zip(heads, edges, edges[1:], strict=False):
        yield Acquisition(head, trajectory[start:stop], readouts.data[:, start:stop])


def _dwell_us(readouts: Readouts | None) -> float:
    if readouts is None or readouts.sample_times_s is None or readouts.lengths[0] < 2:
        return _DWELL_US
    return 1e6 * float(np.diff(readouts.sample_times_s[: readouts.lengths[0]]).mean())


def acquisition_heads(lengths: IntArray, coils: int, flags: int, dwell_us: float) -> Array:
    """[readout] the headers of axial readouts with these `lengths`, without times or a trajectory."""
    if max(lengths, default=0) > np.iinfo(np.uint16).max:
        raise InputError("An ISMRMRD readout holds at most 65535 samples. Give the scan shorter `lengths`.")
    heads = np.zeros(len(lengths), HEAD_DTYPE)
    heads["version"] = 1
    heads["flags"] = flags
    heads["number_of_samples"] = lengths
    heads["available_channels"] = heads["active_channels"] = coils
    heads["sample_time_us"] = dwell_us
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
    return heads


def numbered(acquisitions: Iterator[Acquisition]) -> Iterator[Acquisition]:
    """Count the readouts and flag the last."""
    previous = None
    for number, acquisition in enumerate(acquisitions):
        if previous is not None:
            yield previous
        acquisition.head["scan_counter"] = number
        previous = acquisition
    if previous is not None:
        previous.head["flags"] |= LAST_IN_MEASUREMENT
        yield previous
