"""The chain of `nrmc recon`, cut into three calls."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

from gadgets import reconstruct as solving
from gadgets.chain import read_beats
from gadgets.emit import emit
from gadgets.export.folder import results_destination
from gadgets.export.results import write_results
from gadgets.messages import ScanEnd, ScanMessage, ScanStart
from gadgets.mrd.geometry import Placement
from gadgets.mrd.header import parse_header
from gadgets.mrd.scan_writer import header_xml
from gadgets.series import wanted_series
from gadgets.status import Status
from gadgets.transports.file import open_scan, stored_settings
from nrmc.scans import ReconstructedScan, ScreenedScan
from nrmc_core.data.frames import in_frames
from nrmc_core.data.scan import Heartbeat, Scan
from nrmc_core.data.screening.bad_data import screen_scan
from nrmc_core.data.validation import check_recordings, check_scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.errors import InputError
from nrmc_core.motion.source import MotionSource
from nrmc_core.options import settings_of
from nrmc_core.reconstruction import Overrides
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import InputOptions, Settings

_FOR_ARRAYS = "spiked_readouts", "frame_ms", "frame_readouts"
"""The settings for reading that also act on a scan from arrays."""


# BLAS's thread count changes the rounding. Held as in the chain, it gives the very image of `nrmc recon`.
@serial_blas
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
        first, *middle, last = read_beats(header, acquisitions, chosen, journal)
    start, beats = cast(ScanStart, first), tuple(cast(list[Heartbeat], middle))
    end, recordings = cast(ScanEnd, last), tuple(start.recordings())
    start = replace(start, recordings=tuple)  # The scan must not hold on to its reader.
    return ScreenedScan(
        start.grid, beats, start.inav_grid, start.noise, start.resonance_hz, start.field_map_hz,
        start.continuous, recordings,
        settings=chosen, journal=journal, _status=end.status,
        _header=replace(header, waveforms=()), _start=start, _checked_beats=beats,
    )  # fmt: skip


@serial_blas
def reconstruct(
    scan: Scan,
    *,
    preset: str = "default",
    corrections: Sequence[Correction] = (),
    motion_source: MotionSource | str | None = None,
    progress: Callable[[str, float], None] | None = None,
    cancel: CancelToken | None = None,
    **settings: object,
) -> ReconstructedScan:
    """Reconstruct a scan as `nrmc recon` does. If nonrigid correction fails, the result's `status` says so.

    Args:
        scan: From `read_scan`, or built from arrays. The latter is screened first, and taken to be axial.
        preset: default, paper or fast. It changes only its own settings, of those that the scan was read with.
        corrections: Applied after the built-in ones, in this order.
        motion_source: In place of the best that the scan offers: one of your own, or the setting's name for one.
        progress: Called with the name of the stage under way, and the fraction of it that is done.
        cancel: Stops the run from another thread.
        **settings: Any of docs/settings.md but those for reading, applied after the preset. A scan from arrays also
            takes spiked_readouts, frame_ms and frame_readouts.

    Returns:
        The `image` [slice, phase, read], with its `grid` in mm and all that `save` needs.

    Raises:
        nrmc_core.InputError: The scan or a setting cannot be used.
        nrmc_core.Cancelled: `cancel` was cancelled.
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"reconstruct takes a Scan, not a {type(scan).__name__}. For a file, call read_scan first.")
    if isinstance(motion_source, str):
        settings, motion_source = settings | {"motion_source": motion_source}, None
    if not isinstance(scan, ScreenedScan):
        scan = _screened(scan, Settings().updated(settings))
    chosen = scan.settings.with_preset(preset).updated(settings)
    for name in settings_of(InputOptions):
        if getattr(chosen, name) != getattr(scan.settings, name):
            raise InputError(f"Setting {name} acts while a file is read. Give it to read_scan.")
    journal = _FollowedJournal(progress) if progress else Journal()
    journal.take_over(scan.journal)
    _check_if_changed(scan)
    cut = in_frames(scan, chosen, journal)
    messages: list[ScanMessage] = [_start_of(cut, scan._start), *cut.beats, ScanEnd(scan._status)]
    series, overrides = wanted_series(chosen, online=False), Overrides(corrections, motion_source)
    volumes = list(emit(solving.reconstruct(messages, series, chosen, journal, None, cancel, overrides), journal))
    return ReconstructedScan(chosen, journal, scan._header, volumes)


def save(
    reconstructed: ReconstructedScan, folder: str | os.PathLike[str], *, dicom: bool = False, overwrite: bool = False
) -> Status:
    """Write a results folder, whole or not at all. docs/outputs.md describes it.

    Args:
        reconstructed: From `reconstruct`.
        folder: Made if need be.
        dicom: Also write the volume as a DICOM series.
        overwrite: Replace the results of an earlier run.

    Returns:
        How the results fall short, if they do: `shortfall` is empty where `nrmc recon` would exit with 0.

    Raises:
        nrmc_core.InputError: The folder cannot be written, or holds results and `overwrite` is not set.
    """
    if not isinstance(reconstructed, ReconstructedScan):
        raise TypeError(f"save takes what nrmc.reconstruct returns, not a {type(reconstructed).__name__}.")
    destination = results_destination(Path(folder), overwrite, dicom=dicom)
    destination.check()
    journal = Journal()  # So that what befalls one folder is not told of the next.
    journal.take_over(reconstructed.journal)
    with destination.publishing() as scratch:
        volumes, header = reconstructed._volumes, reconstructed._header
        return write_results(scratch, volumes, header, reconstructed.settings, journal, dicom)


class _FollowedJournal(Journal):
    def __init__(self, follow: Callable[[str, float], None]) -> None:
        super().__init__()
        self._follow = follow

    def progress(self, stage: str, fraction: float) -> None:
        self._follow(stage, fraction)


def _screened(scan: Scan, given: Settings) -> ScreenedScan:
    check_scan(scan)
    settings, journal = Settings().updated({name: getattr(given, name) for name in _FOR_ARRAYS}), Journal()
    clean = screen_scan(scan, given.spiked_readouts == "keep", journal)
    start = ScanStart(clean.grid, clean.inav_grid, clean.noise, recon_grid=clean.grid, placement=Placement())
    return ScreenedScan(
        clean.grid, clean.beats, clean.inav_grid, clean.noise, scan.resonance_hz, scan.field_map_hz,
        scan.continuous, scan.recordings,
        settings=settings, journal=journal, _status=Status(),
        _header=parse_header(header_xml(scan)), _start=start, _checked_beats=clean.beats,
    )  # fmt: skip


def _check_if_changed(scan: ScreenedScan) -> None:
    """A scan that has been changed since it was read is checked like one from arrays."""
    start = scan._start
    same_grids = (scan.grid, scan.inav_grid) == (start.grid, start.inav_grid)
    same_arrays = scan.noise is start.noise and scan.field_map_hz is start.field_map_hz
    if not (same_grids and same_arrays and scan.beats is scan._checked_beats):
        check_scan(scan)
    check_recordings(scan.recordings)


def _start_of(scan: Scan, start: ScanStart) -> ScanStart:
    return replace(
        start, grid=scan.grid, inav_grid=scan.inav_grid, noise=scan.noise,
        resonance_hz=scan.resonance_hz, field_map_hz=scan.field_map_hz,
        continuous=scan.continuous, recordings=partial(tuple, scan.recordings),
    )  # fmt: skip
