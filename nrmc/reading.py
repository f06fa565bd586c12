"""The two ways to a scan in memory: from a file, and from arrays."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from numpy.typing import ArrayLike

from gadgets.chain import read_beats
from gadgets.ingest.trajectories.scaler import check_built_scan
from gadgets.messages import ScanEnd, ScanStart
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.geometry import Placement
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.scan_writer import header_xml
from gadgets.status import Status
from gadgets.transports.file import open_scan, stored_settings
from nrmc.arrays import LAYOUTS, TICK_MS, ArrayBlock, as_acquisitions, geometry_of, grid_of
from nrmc.scans import ScreenedScan, scan_fields
from nrmc_core.data.scan import Heartbeat, Scan
from nrmc_core.data.screening.bad_data import screen_scan
from nrmc_core.data.validation import check_scan
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import SETTINGS, Settings

_FOR_A_BUILT_SCAN = "spiked_readouts", "frame_ms", "frame_readouts"
"""The settings for reading that also act on a `Scan` that the caller has built."""


def read_scan(path: str | os.PathLike[str], *, preset: str = "default", **settings: object) -> ScreenedScan:
    """Read a whole scan into memory. Markers, beats and units are inferred, and bad data left out, as by `nrmc recon`.

    Args:
        path: An ISMRMRD HDF5 or stream file. Settings stored in a stream file are the ones to start from.
        preset: default, paper or fast.
        **settings: Any of docs/settings.md. Those for reading act here, and the rest are kept for `reconstruct`.

    Returns:
        A `Scan`: data [coil, sample], and trajectories [sample, 3] in cycles per mm.

    Raises:
        nrmc_core.InputError: The file or a setting cannot be used, or the scan is too large for this machine.
    """
    journal = Journal()
    chosen = stored_settings(Path(path), journal).with_preset(preset).updated(settings)
    with open_scan(path, chosen, journal) as (header, acquisitions):
        return _read(header, acquisitions, chosen, journal)


def scan_from_arrays(
    kspace: ArrayLike,
    coordinates: ArrayLike,
    times_s: ArrayLike,
    *,
    layout: str,
    units: str,
    shape: Sequence[int],
    fov_mm: Sequence[float],
    dwell_s: float | None = None,
    noise: ArrayLike | None = None,
    resonance_hz: float | None = None,
    directions: ArrayLike | None = None,
    position_mm: ArrayLike = (0, 0, 0),
    inav: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
    inav_shape: Sequence[int] | None = None,
    inav_fov_mm: Sequence[float] | None = None,
    preset: str = "default",
    **settings: object,
) -> ScreenedScan:
    """Make a scan from plain arrays, as SigPy or BART holds them, with the checks that a file gets.

    The times show the heartbeats, or that the scan is continuous. x, y and z are taken for read, phase and slice.

    Args:
        kspace: Complex samples: [coil, readout, sample] for SigPy, and [1, sample, readout, coil] for BART.
        coordinates: [readout, sample, axis] with the axes (z, y, x) for SigPy, and [axis, sample, readout] with
            (x, y, z) for BART. A 2D scan may leave z out.
        times_s: [readout] when each began, in seconds from any origin.
        layout: sigpy or bart.
        units: Those of the coordinates. Both toolboxes use cycles_per_fov. The others are normalised (0.5 at the edge),
            radians, per_m, per_cm, per_mm and rad_per_m.
        shape: The image's matrix, in the order of the coordinates' axes.
        fov_mm: Its field of view, in the same order.
        dwell_s: The time between samples. Without it, off-resonance and fat are not corrected.
        noise: [coil, sample] noise at that dwell time, by which the coils are whitened.
        resonance_hz: The scanner's frequency, which tells fat's. None is taken for 1.5 T.
        directions: [3, 3] whose rows are those of x, y and z in the patient: toward the left, the back and the head.
            Without them the image is labelled axial, and marked as unchecked in its orientation.
        position_mm: The centre of the field of view from the isocentre, in those same coordinates of the patient.
        inav: The k-space, coordinates and times of any image navigators, in the same layout, units and clock.
        inav_shape: Their matrix, which `inav` needs.
        inav_fov_mm: Their field of view, if it is not the image's.
        preset: default, paper or fast.
        **settings: As for `read_scan`.

    Returns:
        A `Scan`, as from `read_scan`.

    Raises:
        nrmc_core.InputError: The arrays do not fit each other or the matrix, or a setting cannot be used.
    """
    known_units = [each for each in SETTINGS["trajectory_units"].choices if each != AUTO]
    for name, value, choices in (("layout", layout, list(LAYOUTS)), ("units", units, known_units)):
        if value not in choices:
            raise InputError(f"The {name} cannot be {value!r:.40}: give one of {', '.join(choices)}.")
    if (inav is None) != (inav_shape is None) or (inav is not None and len(inav) != 3):
        raise InputError("Give inav, as its k-space, coordinates and times, together with inav_shape.")
    if resonance_hz is not None and not 1e6 <= resonance_hz <= 1e9:
        raise InputError(f"resonance_hz cannot be {resonance_hz}. Give it in Hz, such as 63.9e6 for 1.5 T.")
    imaging, grid = ArrayBlock.of(kspace, coordinates, times_s, layout, "scan"), grid_of(shape, fov_mm, layout, "image")
    navigators = None if inav is None else ArrayBlock.of(*inav, layout, "iNAV")
    inav_fov_mm = fov_mm if inav_fov_mm is None else inav_fov_mm
    inav_grid = None if inav_shape is None else grid_of(inav_shape, inav_fov_mm, layout, "iNAV")
    header = parse_header(header_xml(Scan(grid, (), inav_grid, resonance_hz=resonance_hz), len(imaging.data)))
    chosen = Settings.preset(preset).updated(settings | {"trajectory_units": units, "tick_ms": TICK_MS})
    readouts = as_acquisitions(imaging, navigators, noise, dwell_s, geometry_of(directions, position_mm))
    return _read(header, readouts, chosen, Journal())


def screened(scan: Scan, given: Settings) -> ScreenedScan:
    """A `Scan` that the caller has built, checked and without its dead coils and spikes."""
    check_scan(scan)
    settings, journal = Settings().updated({name: getattr(given, name) for name in _FOR_A_BUILT_SCAN}), Journal()
    clean = screen_scan(scan, given.spiked_readouts == "keep", journal)
    check_built_scan(clean, journal)
    journal.warn(Code.DIRECTIONS_MISSING, "A Scan has no directions. The image is labelled axial, which may be wrong.")
    start = ScanStart(**scan_fields(clean, beats=()), recon_grid=clean.grid, placement=Placement())
    return ScreenedScan(
        **scan_fields(clean), settings=settings, journal=journal,
        _header=parse_header(header_xml(scan)), _start=start, _checked_beats=clean.beats,
        _status=Status().with_marks_of(journal.warnings),
    )  # fmt: skip


# BLAS's thread count changes the rounding. Held as in the chain, it gives the very image of `nrmc recon`.
@serial_blas
def _read(header: Header, acquisitions: Iterable[Acquisition], settings: Settings, journal: Journal) -> ScreenedScan:
    first, *middle, last = read_beats(header, acquisitions, settings, journal)
    start, beats, end = cast(ScanStart, first), tuple(cast(list[Heartbeat], middle)), cast(ScanEnd, last)
    return ScreenedScan(
        **scan_fields(start, beats=beats, recordings=tuple(end.recordings)), settings=settings, journal=journal,
        _header=replace(header, waveforms=()), _start=start, _checked_beats=beats, _status=end.status,
    )  # fmt: skip
