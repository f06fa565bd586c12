"""The heart's translation from a 3D image navigator in each beat."""

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.motion.bins import centres, mean_image, respiratory_bins
from nrmc_core.motion.heart import heart_region
from nrmc_core.motion.inav_images import InavImager
from nrmc_core.motion.outliers import correlations, unlike_others
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.motion.translation import TranslationFit
from nrmc_core.result import HeartRegion
from nrmc_core.scan import Grid, Heartbeat, ScanSetup
from nrmc_core.settings import Settings, TrackingOptions
from nrmc_core.threads import serial_blas

WARM_UP_BEATS = 24
"""Several breaths, and enough imaging cones for coarse coil maps."""


def inav_source(setup: ScanSetup, settings: Settings) -> MotionSource | None:
    return InavSource(setup.inav_grid, setup.noise, settings, settings.bins) if setup.inav_grid else None


class InavSource(MotionSource):
    """Makes and tracks each iNAV as it comes, once the first few have calibrated it, and fits all again at the end."""

    name = "inav"

    def __init__(self, grid: Grid, noise: ComplexArray | None, options: TrackingOptions, bins: int) -> None:
        """The last fit's reference is the end-expiration one of so many `bins`."""
        self._grid, self._noise, self._options, self._bins = grid, noise, options, bins
        self._waiting: list[Heartbeat] = []
        self._tracker: tuple[InavImager, TranslationFit] | None = None
        self._images: list[RealArray | None] = []
        self._shifts_mm: list[RealArray] = []
        """Of the beats that have an image."""

    def add(self, beat: Heartbeat) -> None:
        self._waiting.append(beat)
        if self._tracker or sum(each.inav is not None for each in self._waiting) >= WARM_UP_BEATS:
            self._track_waiting()

    def trace(self) -> Trace:
        self._track_waiting()
        tracked, count = np.array([image is not None for image in self._images]), len(self._images)
        shifts_mm, outliers, matches = np.full((count, 3), np.nan), np.zeros(count, bool), np.full(count, np.nan)
        if not tracked.any():
            return Trace(shifts_mm)
        images = [image for image in self._images if image is not None]
        heart = heart_region(images, self._grid, self._options)
        shifts_mm[tracked], hearts = self._refitted(images, heart)
        outliers[tracked], matches[tracked] = unlike_others(shifts_mm[tracked], hearts), correlations(hearts)
        return Trace(shifts_mm, outliers, self._images, self._grid, heart, matches)

    @serial_blas
    def _track_waiting(self) -> None:
        beats, self._waiting = self._waiting, []
        if all(beat.inav is None for beat in beats):
            self._images += [None] * len(beats)
            return
        imager, fit = self._tracker or (InavImager(self._grid, beats, self._noise, self._options.inav_iterations), None)
        images = [imager.image(beat.inav) if beat.inav else None for beat in beats]
        found = [image for image in images if image is not None]
        if fit is None:
            fit = TranslationFit(np.median(found, axis=0), self._grid, heart_region(found, self._grid, self._options))
            self._tracker = imager, fit
        self._images += images
        self._shifts_mm += [fit.shift_mm(image) for image in found]

    def _refitted(self, images: list[RealArray], heart: HeartRegion) -> tuple[RealArray, RealArray]:
        """Translations against the mean end-expiration iNAV, and each beat's aligned heart as [beat, voxel].

        The fit trusts only tissue that moves with the heart, since still tissue would pull the shifts toward zero.
        """
        starts_mm = np.array(self._shifts_mm)
        bins = respiratory_bins(starts_mm, self._bins)
        starts_mm -= centres(starts_mm, bins)[0]
        reference = mean_image(images, bins == 0)
        fit = TranslationFit(reference, self._grid, heart)
        some = slice(None, None, max(1, len(images) // 100))
        aligned = [fit.window(image, shift) for image, shift in zip(images[some], starts_mm[some], strict=True)]
        change = ndimage.gaussian_filter(np.var(aligned, axis=0), 1)
        typical = np.median(change[fit.weights > 0.5])
        fit = TranslationFit(reference, self._grid, heart, typical / (typical + change) if typical else 1.0)
        shifts_mm = np.array([fit.shift_mm(image, start) for image, start in zip(images, starts_mm, strict=True)])
        inside = fit.weights > 0.25
        hearts = [fit.window(image, shift)[inside] for image, shift in zip(images, shifts_mm, strict=True)]
        return shifts_mm, np.array(hearts)
