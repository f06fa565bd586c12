"""The chain of `nrmc recon` after the scan has been read, cut into calls: estimate, reconstruct and save."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

from gadgets.buffer import buffer_by_bin
from gadgets.export.estimate_file import read_estimate
from gadgets.export.folder import results_destination
from gadgets.export.results import write_results
from gadgets.messages import ScanEnd, ScanMessage
from gadgets.reconstruct import estimate_motion, reuse_estimate
from gadgets.status import Status
from nrmc.reading import screened
from nrmc.scans import EstimatedScan, ReconstructedScan, ScreenedScan, scan_fields
from nrmc_core.data.frames import in_frames
from nrmc_core.data.scan import Scan
from nrmc_core.data.validation import check_recordings, check_scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.errors import InputError
from nrmc_core.motion.source import MotionSource
from nrmc_core.options import settings_of
from nrmc_core.reuse import check_reusable
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.run import Given, Run
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import InputOptions, Settings

_READING = tuple(settings_of(InputOptions))


@serial_blas
def estimate(
    scan: Scan,
    *,
    reuse: str | os.PathLike[str] | None = None,
    preset: str = "default",
    corrections: Sequence[Correction] = (),
    motion_source: MotionSource | str | None = None,
    progress: Callable[[str, float], None] | None = None,
    cancel: CancelToken | None = None,
    **settings: object,
) -> EstimatedScan:
    """Find a scan's motion, coil maps, weights and imperfections, from which any number of images can be solved.

    Args:
        scan: From `read_scan` or `scan_from_arrays`, or a `Scan` of your own. That is screened. It has no directions,
            so its image is labelled axial and marked as unchecked in its orientation.
        reuse: A results folder that was made of this scan with save_motion. Its estimate is taken, and its settings are
            the ones to start from. The scan must have been read with the same settings as then.
        preset: default, paper or fast. It changes only its own settings, of those that the scan was read with.
        corrections: Applied after the built-in ones, in this order.
        motion_source: In place of the best that the scan offers: one of your own, or the setting's name for one.
        progress: Called with the name of the stage under way, and the fraction of it that is done.
        cancel: Stops the run from another thread.
        **settings: Any of docs/settings.md but those for reading, applied after the preset. A `Scan` of your own also
            takes spiked_readouts, frame_ms and frame_readouts.

    Returns:
        What `reconstruct` takes in place of a scan. It also has the `operator` and the `data`, for your own solver.

    Raises:
        nrmc_core.InputError: The scan, a setting or the estimate to reuse cannot be used.
        nrmc_core.Cancelled: `cancel` was cancelled.
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"This takes a Scan, not a {type(scan).__name__}. For a file, call read_scan first.")
    if isinstance(motion_source, str):
        settings, motion_source = settings | {"motion_source": motion_source}, None
    if reuse is not None and motion_source is not None:
        raise InputError("A motion source cannot change the estimate that is reused. Give one or the other.")
    if not isinstance(scan, ScreenedScan):
        scan = screened(scan, Settings().updated(settings))
    saved = None if reuse is None else read_estimate(Path(reuse))
    # What was asked for when the scan was read goes before the settings of a reused estimate.
    defaults = asdict(Settings())
    own = {name: value for name, value in asdict(scan.settings).items() if name in _READING or value != defaults[name]}
    chosen = _chosen(saved.settings.updated(own) if saved else scan.settings, preset, settings)
    if saved:
        check_reusable(saved.settings, chosen)
    journal = _continued(scan.journal, progress)
    run = Run.start(chosen, journal, cancel, Given(corrections, motion_source))
    beats = _messages(scan, replace(chosen, motion=saved.settings.motion) if saved else chosen, journal)
    estimates = reuse_estimate(beats, saved, run) if saved else estimate_motion(buffer_by_bin(beats, run), run)
    return EstimatedScan(chosen, journal, scan._header, deque(estimates, maxlen=1)[0], run)


def reconstruct(
    scan: Scan | EstimatedScan,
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
        scan: What `estimate` takes, or what it returns. With the latter, only the final solve is done, and only
            settings that act from then on may change.
        preset: default, paper or fast. It changes only its own settings, of those that the scan was read with.
        corrections: Applied after the built-in ones, in this order.
        motion_source: In place of the best that the scan offers: one of your own, or the setting's name for one.
        progress: Called with the name of the stage under way, and the fraction of it that is done.
        cancel: Stops the run from another thread.
        **settings: As for `estimate`.

    Returns:
        The `image` [slice, phase, read], with its `grid` in mm and all that `save` needs.

    Raises:
        nrmc_core.InputError: The scan or a setting cannot be used.
        nrmc_core.Cancelled: `cancel` was cancelled.
    """
    if not isinstance(scan, EstimatedScan):
        found = estimate(
            scan, preset=preset, corrections=corrections, motion_source=motion_source, progress=progress, cancel=cancel,
            **cast(dict[str, Any], settings),
        )  # fmt: skip
        return found._solved(found.settings, found.journal, found._run)
    if corrections or motion_source is not None:
        raise InputError("Corrections and a motion source are part of an estimate. Give them to nrmc.estimate.")
    chosen, journal = _chosen(scan.settings, preset, settings), _continued(scan.journal, progress)
    return scan._solved(chosen, journal, Run.start(chosen, journal, cancel, scan._run.given))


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


def _continued(earlier: Journal, progress: Callable[[str, float], None] | None) -> Journal:
    """A new journal that starts with the record of an `earlier` call, which stays as it is."""
    journal = _FollowedJournal(progress) if progress else Journal()
    journal.take_over(earlier)
    return journal


def _chosen(earlier: Settings, preset: str, changes: dict[str, object]) -> Settings:
    chosen = earlier.with_preset(preset).updated(changes)
    for name in _READING:
        if getattr(chosen, name) != getattr(earlier, name):
            raise InputError(f"Setting {name} acts while a file is read. Give it to read_scan.")
    return chosen


def _messages(scan: ScreenedScan, settings: Settings, journal: Journal) -> Iterator[ScanMessage]:
    """The scan as the first gadget gave it. One that has been changed since then is checked again."""
    start = scan._start
    same_grids = (scan.grid, scan.inav_grid) == (start.grid, start.inav_grid)
    same_arrays = all(
        getattr(scan, name) is getattr(start, name) for name in ("noise", "field_map_hz", "inav_geometry")
    )
    if not (same_grids and same_arrays and scan.beats is scan._checked_beats):
        check_scan(scan)
    check_recordings(scan.recordings)
    cut = in_frames(scan, settings, journal)
    yield replace(start, **scan_fields(cut, beats=()))
    yield from cut.beats
    yield ScanEnd(scan._status, cut.recordings)
