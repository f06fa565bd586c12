"""The heart's translation from a 3D image navigator in each beat."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.result import HeartRegion
from nrmc_core.data.scan import Grid, Heartbeat, ScanSetup
from nrmc_core.motion.bins import centres, mean_image, respiratory_bins
from nrmc_core.motion.heart import check_heart_options, heart_region
from nrmc_core.motion.inav.images import InavImager
from nrmc_core.motion.inav.translation import TranslationFit
from nrmc_core.motion.outliers import at_usual_rhythm, correlations, unlike_others
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import Settings, TrackingOptions

WARM_UP_BEATS = 24
"""Several breaths, and enough imaging cones for coarse coil maps."""
RENEWAL = 2
"""The reference is made again once there are so many times the iNAVs that it was made from."""
LIKENESS_BLUR_MM = 4.0
"""Bright fat rings through the heart, and does not follow it or the water's gain. This hides that."""


def inav_source(setup: ScanSetup, settings: Settings) -> MotionSource | None:
    levelled = settings.searches and settings.beat_gains
    return InavSource(setup.inav_grid, setup.noise, settings, settings.bins, levelled) if setup.inav_grid else None


class _Reference(NamedTuple):
    """What the precise translations are fitted against."""

    fit: TranslationFit
    heart: HeartRegion
    origin_mm: RealArray
    """Where the first, rough fit puts it."""
    images: int
    """How many there were when it was made."""


class InavSource(MotionSource):
    """Makes and tracks each iNAV as it comes, once the first few have calibrated it.

    A trace needs a second, precise fit. Its reference is made for the first trace, and renewed as the scan grows.
    """

    name = "inav"

    def __init__(
        self, grid: Grid, noise: ComplexArray | None, options: TrackingOptions, bins: int, levelled: bool = False
    ) -> None:
        """The precise fit's reference is the end-expiration one of so many `bins`.

        If `levelled`, a beat's gain neither sets its iNAV apart from the others nor gives it more weight.
        """
        check_heart_options(grid, options)
        self._levelled = levelled
        self._grid, self._noise, self._options, self._bins = grid, noise, options, bins
        self._waiting: list[Heartbeat] = []
        self._tracker: tuple[InavImager, TranslationFit] | None = None
        self._reference: _Reference | None = None
        self._images: list[RealArray | None] = []
        self._times_s: list[float] = []
        # These have an entry for each beat with an image; the last two, only once there is a reference.
        self._rough_mm: list[RealArray] = []
        self._precise_mm: list[RealArray] = []
        self._hearts: list[RealArray] = []

    def add(self, beat: Heartbeat) -> None:
        self._waiting.append(beat)
        self._times_s.append(beat.time_s)
        if self._tracker or sum(each.inav is not None for each in self._waiting) >= WARM_UP_BEATS:
            self._track_waiting()

    def trace_so_far(self) -> Trace | None:
        if self._reference and len(self._rough_mm) >= RENEWAL * self._reference.images:
            self._reference = None
        return self.trace() if self._tracker else None

    @serial_blas
    def trace(self) -> Trace:
        self._track_waiting()
        tracked, count = np.array([image is not None for image in self._images]), len(self._images)
        shifts_mm, outliers, matches = np.full((count, 3), np.nan), np.zeros(count, bool), np.full(count, np.nan)
        if not tracked.any():
            return Trace(shifts_mm)
        if self._reference is None:
            images = [image for image in self._images if image is not None]
            self._reference, self._precise_mm, self._hearts = self._new_reference(images), [], []
            self._fit_precisely(self._reference, images)
        shifts_mm[tracked], hearts = self._precise_mm, np.array(self._hearts)
        outliers[tracked] = unlike_others(shifts_mm[tracked], hearts[:, -1])
        if self._levelled and outliers.any():  # The rhythm may excuse a beat. Its fit is too rough to blame one.
            steady = at_usual_rhythm(hearts[:, -1], np.array(self._times_s)[tracked])
            outliers[tracked] &= unlike_others(shifts_mm[tracked], steady)
        matches[tracked] = correlations(hearts[:, 0])
        return Trace(shifts_mm, outliers, list(self._images), self._grid, self._reference.heart, matches)

    @serial_blas
    def _track_waiting(self) -> None:
        beats, self._waiting = self._waiting, []
        if all(beat.inav is None for beat in beats):
            self._images += [None] * len(beats)
            return
        imager, fit = self._tracker or (InavImager(self._grid, beats, self._noise, self._options.inav_iterations), None)
        images = [imager.image(beat.inav) if beat.inav else None for beat in beats]
        found = [image for image in images if image is not None]
        for image in found if self._levelled else ():
            image /= image.mean() or 1
        if fit is None:
            fit = TranslationFit(np.median(found, axis=0), self._grid, heart_region(found, self._grid, self._options))
            self._tracker = imager, fit
        self._images += images
        self._rough_mm += [fit.shift_mm(image) for image in found]
        if self._reference:
            self._fit_precisely(self._reference, found)

    def _new_reference(self, images: list[RealArray]) -> _Reference:
        """The mean end-expiration iNAV.

        The fit trusts only tissue that moves with the heart, since still tissue would pull the shifts toward zero.
        """
        heart, rough_mm = heart_region(images, self._grid, self._options), np.array(self._rough_mm)
        bins = respiratory_bins(rough_mm, self._bins)
        origin_mm, mean = centres(rough_mm, bins)[0], mean_image(images, bins == 0)
        fit = TranslationFit(mean, self._grid, heart)
        some = range(0, len(images), max(1, len(images) // 100))
        aligned = [fit.window(images[index], rough_mm[index] - origin_mm) for index in some]
        change = ndimage.gaussian_filter(np.var(aligned, axis=0), 1)
        typical = np.median(change[fit.weights > 0.5])
        trust = typical / (typical + change) if typical else 1.0
        return _Reference(TranslationFit(mean, self._grid, heart, trust), heart, origin_mm, len(images))

    def _fit_precisely(self, reference: _Reference, latest: list[RealArray]) -> None:
        """Add the translations of the `latest` images, and their aligned hearts as [sharp or levelled, voxel]."""
        fit = reference.fit
        for image, rough_mm in zip(latest, self._rough_mm[-len(latest) :], strict=True):
            self._precise_mm.append(fit.shift_mm(image, rough_mm - reference.origin_mm))
            hearts = [fit.window(image, self._precise_mm[-1])[fit.weights > 0.25]]
            if self._levelled:
                blurred = fit.window(image, self._precise_mm[-1], LIKENESS_BLUR_MM)[fit.weights > 0.25]
                hearts.append(blurred / (blurred.mean() or 1))
            self._hearts.append(np.array(hearts))
