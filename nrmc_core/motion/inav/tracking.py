"""The heart's translation in each beat, by rigid registration of its image navigator to a reference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.result import HeartRegion
from nrmc_core.data.scan import Grid, Heartbeat, NavigatorGeometry, Scan
from nrmc_core.errors import InputError
from nrmc_core.motion.binning import centres, mean_image, respiratory_bins
from nrmc_core.motion.heart import check_heart_options, heart_region
from nrmc_core.motion.inav.images import InavImager
from nrmc_core.motion.inav.translation import TranslationFit
from nrmc_core.motion.outliers import at_usual_rhythm, correlations, unlike_others
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.options import AUTO
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import Settings, TrackingOptions

WARM_UP_BEATS = 24
"""Tracking starts after so many iNAVs: several breaths, and enough imaging readouts for coarse coil maps."""
RENEWAL = 2
"""The reference is made again once there are so many times the iNAVs that it was made from."""
LIKENESS_BLUR_MM = 4.0
"""The blur with which iNAVs are compared to find coughs: about one of their voxels. It hides the ringing of bright fat,
which passes through the heart but follows neither its motion nor the water's gain."""


def inav_source(scan: Scan, settings: Settings) -> MotionSource | None:
    """The tracker of the scan's iNAVs; None if it has none, or if the settings name another source.

    Raises InputError if the settings demand iNAVs that the scan lacks.
    """
    if scan.inav_grid is None and settings.motion_source == "inav":
        raise InputError(
            "motion_source is inav, but the scan has no iNAV readouts with a trajectory. Leave it at auto; "
            "or, if it has iNAVs, name what marks them with --set inav_marker=MARKER."
        )
    if scan.inav_grid is None or settings.motion_source not in (AUTO, "inav"):
        return None
    levelled = settings.searches and settings.beat_gains
    if scan.inav_geometry is None:
        return InavSource(scan.inav_grid, scan.noise, settings, settings.bins, levelled)
    options = _in_navigator_axes(settings, scan.inav_grid, scan.inav_geometry)
    return _InOwnGeometry(InavSource(scan.inav_grid, scan.noise, options, settings.bins, levelled), scan.inav_geometry)


def _in_navigator_axes(options: TrackingOptions, grid: Grid, geometry: NavigatorGeometry) -> TrackingOptions:
    """The options with any given centre of the heart projected into the navigator's slab."""
    if not options.heart_centre_mm:
        return options
    centre_mm = geometry.axes @ np.subtract(options.heart_centre_mm[::-1], geometry.centre_mm)
    return replace(options, heart_centre_mm=tuple(np.where(np.equal(grid.shape, 1), 0, centre_mm)[::-1]))


class _InOwnGeometry(MotionSource):
    """Turns what `source` finds along a navigator's own axes into the imaging's. An unseen axis gives no shift.

    The navigator's images and its heart region do not lie on the imaging's grid, so they are not passed on.
    """

    name = "inav"

    def __init__(self, source: MotionSource, geometry: NavigatorGeometry) -> None:
        self._source, self._axes = source, geometry.axes

    def add(self, beat: Heartbeat) -> None:
        self._source.add(replace(beat, imaging=None))  # The imaging readouts cannot help with this one's coil maps.

    def first_shift_mm(self, beat: int) -> RealArray | None:
        return None if (shift_mm := self._source.first_shift_mm(beat)) is None else shift_mm @ self._axes

    def trace_so_far(self) -> Trace | None:
        return None if (trace := self._source.trace_so_far()) is None else self._turned(trace)

    def trace(self) -> Trace:
        return self._turned(self._source.trace())

    def _turned(self, trace: Trace) -> Trace:
        return Trace(trace.shifts_mm @ self._axes, trace.outliers, matches=trace.matches)


class _Reference(NamedTuple):
    """What the precise translations are fitted against."""

    fit: TranslationFit
    heart: HeartRegion
    origin_mm: RealArray
    """Where the first, rough fit puts it."""
    images: int
    """The number of iNAVs when it was made."""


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
        self._rough_mm: dict[int, RealArray] = {}
        """By beat, for those with an image: the first fit, against the median of the opening images."""
        # Once there is a reference, these have an entry for each beat with an image.
        self._precise_mm: list[RealArray] = []
        self._hearts: list[RealArray] = []

    def add(self, beat: Heartbeat) -> None:
        self._waiting.append(beat)
        self._times_s.append(beat.time_s)
        if self._tracker or sum(each.inav is not None for each in self._waiting) >= WARM_UP_BEATS:
            self._track_waiting()

    def first_shift_mm(self, beat: int) -> RealArray | None:
        return self._rough_mm.get(beat, np.full(3, np.nan)) if beat < len(self._images) else None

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
        numbered = enumerate(images, len(self._images))
        self._rough_mm |= {beat: fit.shift_mm(image) for beat, image in numbered if image is not None}
        self._images += images
        if self._reference:
            self._fit_precisely(self._reference, found)

    def _new_reference(self, images: list[RealArray]) -> _Reference:
        """The mean end-expiration iNAV.

        The fit trusts only tissue that moves with the heart, since still tissue would pull the shifts toward zero.
        """
        heart, rough_mm = heart_region(images, self._grid, self._options), np.array(list(self._rough_mm.values()))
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
        for image, rough_mm in zip(latest, list(self._rough_mm.values())[-len(latest) :], strict=True):
            self._precise_mm.append(fit.shift_mm(image, rough_mm - reference.origin_mm))
            hearts = [fit.window(image, self._precise_mm[-1])[fit.weights > 0.25]]
            if self._levelled:
                blurred = fit.window(image, self._precise_mm[-1], LIKENESS_BLUR_MM)[fit.weights > 0.25]
                hearts.append(blurred / (blurred.mean() or 1))
            self._hearts.append(np.array(hearts))
