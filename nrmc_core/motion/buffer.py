"""The buffer that holds a scan's beats by respiratory bin until they are reconstructed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.corrections.gradient_delays import corrects_delays
from nrmc_core.corrections.readouts import Imperfections
from nrmc_core.data.result import Breathing
from nrmc_core.data.scan import Heartbeat, Readouts, Recording, Scan
from nrmc_core.data.validation import check_timing, check_trace
from nrmc_core.errors import InputError
from nrmc_core.motion.binning import bin_beats, centres, respiratory_bins
from nrmc_core.motion.inav.delayed import DelayedSource
from nrmc_core.motion.inav.tracking import inav_source
from nrmc_core.motion.self_tracking import at_time_of_imaging
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.motion.surrogates import check_surrogates, offered_surrogates
from nrmc_core.motion.surrogates.projection import RepeatedReadouts
from nrmc_core.motion.surrogates.surrogate import Surrogate
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, JournalSection, SilentJournal, logger
from nrmc_core.runtime.memory import SampleLimit, check_memory
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import BinningOptions

FIRST_SORT = 16
"""The number of beats at which the bins are first formed: about four breaths, which show how deep they go."""
GROWTH_PER_SORT = 1.5
"""The beats are sorted again when they have grown by this factor. The bins move less and less, so the sorts can thin
out, and together they cost no more than three sorts of the whole scan."""


@dataclass(frozen=True)
class BinnedScan:
    """What the buffer holds at one moment."""

    setup: Scan
    """The scan without its beats."""
    times_s: RealArray
    """[beat] of all beats so far."""
    has_imaging: Mask
    """[beat]"""
    imaging: dict[int, Readouts]
    """The readouts of the beats in use, by the beat's index."""
    has_ended: bool
    journal: Journal
    """What has been reported of this scan's estimation. Nothing is, until the scan has ended."""
    imperfections: Imperfections
    """What the opening beats showed of them."""
    surrogates: Sequence[Surrogate] = ()
    """If the breathing is to be found in the imaging data: the signals that may give a start, the best first."""
    trace: Trace | None = None
    breathing: Breathing | None = None
    """The bins. Both are None if the heart's position is not known."""

    def binned_by(self, trace: Trace, options: BinningOptions, sorted_into: IntArray | None = None) -> Breathing:
        """The bins that this `trace` gives its beats."""
        return bin_beats(trace, self.times_s, self.has_imaging, options, self.setup.continuous, sorted_into)


class Bins:
    """Sequential k-means: a beat joins the bin whose mean position is nearest, and now and then all are sorted anew."""

    def __init__(self, options: BinningOptions) -> None:
        self._options, self._due = options, float(FIRST_SORT)
        self._shifts_mm: dict[int, RealArray] = {}
        self._bins: dict[int, int] = {}
        self._centres_mm: RealArray = np.empty((0, 3))
        self.sizes: IntArray = np.zeros(0, int)
        """[bin] the number of beats in each."""

    def add(self, beat: int, shift_mm: RealArray) -> None:
        self._shifts_mm[beat] = shift_mm
        if len(self._shifts_mm) >= self._due:
            self._sort()
        elif len(self.sizes):
            self._bins[beat] = bin = int(np.linalg.norm(self._centres_mm - shift_mm, axis=1).argmin())
            self.sizes[bin] += 1
            self._centres_mm[bin] += (shift_mm - self._centres_mm[bin]) / self.sizes[bin]

    def of_beats(self, count: int) -> IntArray:
        """[beat] the bin of each of the first `count` beats, or -1 if it has none."""
        return np.array([self._bins.get(beat, -1) for beat in range(count)])

    def _sort(self) -> None:
        shifts_mm = np.array(list(self._shifts_mm.values()))
        bins = respiratory_bins(shifts_mm, self._options.bins, merge=self._options.irregular_beats == "leave_out")
        self._bins = dict(zip(self._shifts_mm, bins.tolist(), strict=True))
        self._centres_mm, self.sizes, self._due = (
            centres(shifts_mm, bins),
            np.bincount(bins),
            GROWTH_PER_SORT * len(bins),
        )
        logger.info("respiratory bins after %d beats: %s", len(bins), ", ".join(map(str, self.sizes)))


class BinBuffer:
    """`add` each beat as it comes, read the `contents` now and then, and `close` it once.

    Without an iNAV or a caller's own motion source, no position is known until the imaging data have been fitted. The
    beats then wait outside any bin.
    """

    def __init__(self, setup: Scan, run: Run) -> None:
        """The beats of `setup` are not looked at. Raises InputError if the scan cannot be tracked as asked."""
        self.setup, self.bins, self.journal = replace(setup, beats=()), Bins(run.settings), JournalSection(run.journal)
        self._run, settings = run, run.settings
        self._source = self._motion_source() if settings.motion != "none" else None
        self._repeated = RepeatedReadouts() if settings.motion != "none" and self._source is None else None
        if self._source is not None:  # A caller's own may have a length, and so be false.
            self.journal.infer("motion_source", self._source.name)
        elif self._repeated:
            check_surrogates(setup, settings)
        uses_file = self._repeated and settings.motion_source in (AUTO, "file")
        if settings.breathing_file and settings.motion != "none" and not uses_file:
            message = "breathing_file is not used. To use it, set motion_source=file."
            self.journal.warn(Code.BREATHING_FILE_UNUSED, message)
        self._times_s: list[float] = []
        self._imaging: dict[int, Readouts] = {}
        self._located, self._is_closed = 0, False
        self._limit, self._samples = SampleLimit(setup.grid, settings), 0

    @property
    def beat_count(self) -> int:
        return len(self._times_s)

    @property
    def duration_s(self) -> float:
        return self._times_s[-1] - self._times_s[0]

    def add(self, beat: Heartbeat) -> None:
        """Beats come in order of time. Raises TooLargeError as soon as it is clear that they will not fit in memory."""
        self._require_open()
        settings = self._run.settings
        if beat.inav and self._repeated and settings.motion_source == AUTO:
            raise InputError("The scan has iNAVs, but no inav_grid. Give one, or set motion_source to imaging.")
        if beat.imaging:
            if not self._imaging:
                check_memory(self.setup.grid, len(beat.imaging.data), settings)
            self._samples += beat.imaging.sample_count
            self._limit.check(len(beat.imaging.data), self._samples)
            check_timing(beat.imaging, self.setup, settings)
            self._imaging[self.beat_count] = beat.imaging
        self._times_s.append(beat.time_s)
        if (tracker := self._repeated or self._source) is not None:
            with self.journal.timed("tracking"):
                tracker.add(beat)
                self._bin_located_beats()

    def contents(self) -> BinnedScan | None:
        """The beats so far, in the bins as they stand. None if the motion source gives no trace before the end."""
        scan = self._unbinned(SilentJournal(), recordings=())
        if self._source is None:
            return scan
        if (trace := self._source.trace_so_far()) is None:
            return None
        return self._binned(scan, trace, self._source, self.bins.of_beats(self.beat_count))

    @serial_blas
    def close(self, recordings: Sequence[Recording]) -> BinnedScan:
        """The scan has ended. Sort all beats by the final trace, and hand them over: the buffer keeps none.

        The `recordings` of the breathing count only now, because how much of them has come during the scan depends on
        the transport, and the image must not.
        """
        self._require_open()
        with self._run.stage("binning"):
            # The trace comes first, since a short scan's opening beats have only now given their delays.
            source, trace = self._source, None if self._source is None else self._source.trace()
            scan = replace(self._unbinned(self.journal, recordings), has_ended=True)
            self._imaging, self._source, self._repeated, self._is_closed = {}, None, None, True
            return scan if source is None else self._binned(scan, cast(Trace, trace), source, None)

    def _motion_source(self) -> MotionSource | None:
        settings, own = self._run.settings, self._run.given.motion_source
        if own is not None or (source := inav_source(self.setup, settings)) is None:
            return own
        return DelayedSource(source, self.setup, settings, self.journal) if corrects_delays(settings) else source

    @serial_blas
    def _bin_located_beats(self) -> None:
        while self._source is not None and self._located < self.beat_count:
            if (shift_mm := self._source.first_shift_mm(self._located)) is None:
                return
            if self._located in self._imaging and np.isfinite(shift_mm).all():
                self.bins.add(self._located, np.array(shift_mm, float))
            self._located += 1

    def _unbinned(self, journal: Journal, recordings: Sequence[Recording]) -> BinnedScan:
        has_imaging = np.array([beat in self._imaging for beat in range(self.beat_count)], bool)
        known = self._source.imperfections if isinstance(self._source, DelayedSource) else Imperfections()
        surrogates = offered_surrogates(recordings, self._repeated, self._run.settings) if self._repeated else ()
        times_s, imaging = np.array(self._times_s), dict(self._imaging)
        return BinnedScan(self.setup, times_s, has_imaging, imaging, False, journal, known, surrogates)

    def _binned(self, scan: BinnedScan, trace: Trace, source: MotionSource, bins: IntArray | None) -> BinnedScan:
        check_trace(trace, self.beat_count, source.name)
        settings, at_imaging = self._run.settings, trace
        if settings.inav_lag_ms != AUTO and settings.inav_lag_ms:
            shifts_mm = at_time_of_imaging(np.array(trace.shifts_mm, float), scan.times_s, settings.inav_lag_ms / 1000)
            at_imaging = replace(trace, shifts_mm=shifts_mm)
        breathing = scan.binned_by(at_imaging, settings, bins)
        imaging = {beat: part for beat, part in scan.imaging.items() if breathing.bins[beat] >= 0}
        return replace(scan, imaging=imaging, trace=trace, breathing=breathing)

    def _require_open(self) -> None:
        if self._is_closed:
            raise RuntimeError("The buffer has already been closed.")
        self._run.cancel.check()
