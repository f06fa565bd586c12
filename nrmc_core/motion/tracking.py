"""Tracking while the scan runs: an iNAV image, a translation and a provisional bin for each heartbeat."""

from dataclasses import dataclass, field

import numpy as np

from nrmc_core.arrays import Array
from nrmc_core.journal import Journal
from nrmc_core.motion.bins import centres, respiratory_bins
from nrmc_core.motion.heart import heart_region
from nrmc_core.motion.inav import InavImager
from nrmc_core.motion.translation import TranslationFit
from nrmc_core.scan import Grid, Heartbeat, Readouts, Scan
from nrmc_core.settings import Settings
from nrmc_core.threads import serial_blas

WARM_UP_BEATS = 24
"""Several breaths, and enough imaging cones for coarse coil maps."""


@dataclass(frozen=True)
class TrackedBeat:
    index: int
    time_s: float
    imaging: Readouts | None
    inav_image: Array | None = None
    """[slice, phase, read] float32 magnitude on the iNAV's grid."""
    shift_mm: Array = field(default_factory=lambda: np.full(3, np.nan))
    """[3] from an arbitrary origin."""
    provisional_bin: int = -1


class Tracker:
    """Takes heartbeats in order. The first few are held back until they have calibrated it."""

    def __init__(self, inav_grid: Grid | None, noise: Array | None, settings: Settings, journal: Journal) -> None:
        self._grid = None if settings.motion == "none" else inav_grid
        self._noise, self._settings, self._journal = noise, settings, journal
        self._waiting: list[Heartbeat] = []
        self._calibrated = False
        self._count = 0

    def add(self, beat: Heartbeat) -> list[TrackedBeat]:
        """The beats that are now tracked."""
        self._waiting.append(beat)
        warming_up = self._grid is not None and not self._calibrated
        if warming_up and sum(beat.inav is not None for beat in self._waiting) < WARM_UP_BEATS:
            return []
        return self.flush()

    @serial_blas
    def flush(self) -> list[TrackedBeat]:
        """The beats still held back; call it at the end of the scan."""
        beats, self._waiting = self._waiting, []
        first, self._count = self._count, self._count + len(beats)
        if self._grid is None or all(beat.inav is None for beat in beats):
            return [TrackedBeat(index, beat.time_s, beat.imaging) for index, beat in enumerate(beats, first)]
        with self._journal.timed("tracking"):
            if not self._calibrated:
                self._imager = InavImager(self._grid, beats, self._noise, self._settings)
            images = [beat.inav and self._imager.image(beat.inav) for beat in beats]
            if not self._calibrated:
                self._find_bins([image for image in images if image is not None], self._grid)
                self._calibrated = True
            return [self._tracked(index, *pair) for index, pair in enumerate(zip(beats, images, strict=True), first)]

    def _find_bins(self, images: list[Array], grid: Grid) -> None:
        self._fit = TranslationFit(np.median(images, axis=0), grid, heart_region(images, grid, self._settings))
        shifts = np.array([self._fit.shift_mm(image) for image in images])
        self._bin_centres = centres(shifts, respiratory_bins(shifts, self._settings.bins))

    def _tracked(self, index: int, beat: Heartbeat, image: Array | None) -> TrackedBeat:
        if image is None:
            return TrackedBeat(index, beat.time_s, beat.imaging)
        shift = self._fit.shift_mm(image)
        nearest = int(np.linalg.norm(self._bin_centres - shift, axis=1).argmin())
        return TrackedBeat(index, beat.time_s, beat.imaging, image, shift, nearest)


def track_scan(scan: Scan, settings: Settings, journal: Journal) -> list[TrackedBeat]:
    tracker = Tracker(scan.inav_grid, scan.noise, settings, journal)
    return [tracked for beat in scan.beats for tracked in tracker.add(beat)] + tracker.flush()
