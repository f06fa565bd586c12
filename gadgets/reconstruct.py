"""The third gadget: it estimates the motion from the buffered beats, and then solves for each series."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from typing import cast

from gadgets.buffer import BufferMessage
from gadgets.messages import ScanEnd, ScanMessage, ScanStart
from gadgets.mirroring import warn_if_mirrored
from gadgets.series import Series, describe, warn_unless_final
from gadgets.status import Status
from nrmc_core import pipeline
from nrmc_core.arrays import ComplexArray
from nrmc_core.data.result import Result
from nrmc_core.data.scan import Heartbeat, Readouts
from nrmc_core.data.validation import check_timing
from nrmc_core.errors import InputError
from nrmc_core.motion.bin_images import images_by_bin
from nrmc_core.motion.buffer import BinBuffer
from nrmc_core.online import Online, Schedule
from nrmc_core.pipeline import Estimate
from nrmc_core.quality.warnings import Code
from nrmc_core.reuse import SavedEstimate, restored
from nrmc_core.runtime.journal import JournalSection, logger
from nrmc_core.runtime.run import Run


@dataclass(frozen=True)
class Estimated:
    start: ScanStart
    status: Status
    """The marks of reading the scan."""
    estimate: Estimate
    is_final: bool = True
    """Otherwise it serves only for a preview."""


@dataclass(frozen=True)
class SolvedSeries:
    start: ScanStart
    series: Series
    result: Result
    status: Status
    images: Iterable[ComplexArray]
    """The result's own or, for the states, one for each bin."""
    saved: SavedEstimate | None = None
    """With the setting save_motion, the final series has the estimate behind it."""


def estimate_motion(
    buffered: Iterable[BufferMessage],
    run: Run,
    turn: AbstractContextManager[object] | None = None,
    schedule: Schedule | None = None,
) -> Generator[Estimated, None, None]:
    """Work in rounds while the scan runs. At its end, yield the first estimate that gives an image, and the final one.

    All that follows the scan's end is done inside `turn`, which is held until this generator ends or is closed.
    """
    with ExitStack() as cleanup:
        online = None
        for message in buffered:
            match message:
                case ScanStart():
                    start = message
                case BinBuffer():
                    online = online or cleanup.enter_context(closing(Online(message, run, schedule)))
                    online.advance()
                case ScanEnd():
                    if online is None:
                        raise InputError("The scan has no imaging readouts.")
                    with turn or nullcontext():
                        estimates = online.finish(message.recordings)
                        first = next(estimates)
                        warn_if_mirrored(start, first.breathing, run.settings, first.journal)
                        yield Estimated(start, message.status, first, is_final=False)
                        yield Estimated(start, message.status, _best_of(first, estimates, run))


def _best_of(latest: Estimate, estimates: Iterator[Estimate], run: Run) -> Estimate:
    """The last of the `estimates`. If the nonrigid stages fail, translation stands in."""
    try:
        for each in estimates:
            latest = each
        return latest
    except Exception as error:
        if run.settings.motion != "nonrigid":
            raise
        latest.journal.warn(Code.NONRIGID_FAILED, _failure(error))
    return latest.with_rigid_motion()


def reuse_estimate(messages: Iterable[ScanMessage], saved: SavedEstimate, run: Run) -> Generator[Estimated, None, None]:
    """Takes the place of `buffer_by_bin` and `estimate_motion`, for a scan whose estimate was saved."""
    imaging: dict[int, Readouts] = {}
    start = cast(ScanStart, next(messages := iter(messages)))
    for beat, message in enumerate(messages):
        run.cancel.check()
        if isinstance(message, Heartbeat) and message.imaging:
            check_timing(message.imaging, start, run.settings)
            imaging[beat] = message.imaging
        elif isinstance(message, ScanEnd):
            yield Estimated(start, message.status, restored(saved, start, beat, imaging, run))


def solve_series(estimates: Iterable[Estimated], wanted: Sequence[Series], run: Run) -> Iterator[SolvedSeries]:
    """Yield each wanted series before starting on the next."""
    run = replace(run, journal=JournalSection(run.journal))
    for estimated in estimates:
        solver = _SeriesSolver(estimated, run)
        for series in wanted:
            if (series is Series.PREVIEW) != estimated.is_final:
                with warn_unless_final(series, run.journal):
                    yield from solver.solved(series)


class _SeriesSolver:
    """Solves for the final image once, however many series show it."""

    def __init__(self, estimated: Estimated, run: Run) -> None:
        self._estimated, self._run = estimated, run
        self._final: Result | None = None

    def solved(self, series: Series) -> Iterator[SolvedSeries]:
        """Yields the series, unless it is the comparison for an image that is not nonrigid."""
        if series is Series.COMPARISON and self._final_result().motion != "nonrigid":
            return
        estimated, settings, result = self._estimated, self._run.settings, self._result_for(series)
        # The series are of one scan, so each shares the doubts that have come up so far.
        status = estimated.status.with_marks_of([*self._run.journal.warnings, *estimated.estimate.journal.warnings])
        # Only an image that should have been nonrigid falls short if it is not.
        if series not in (Series.FINAL, Series.STATES) or settings.motion != "nonrigid":
            status = replace(status, nonrigid_failure="")
        images = images_by_bin(result) if series is Series.STATES else [result.image]
        is_saved = series is Series.FINAL and settings.save_motion
        saved = SavedEstimate.of(estimated.estimate, settings) if is_saved else None
        yield SolvedSeries(estimated.start, series, result, status, images, saved)

    def _result_for(self, series: Series) -> Result:
        estimate, run = self._estimated.estimate, self._run
        if series is Series.PREVIEW:
            return pipeline.preview(estimate, run)
        if series is Series.COMPARISON:
            return pipeline.preview(estimate, run, most_voxels=math.inf)  # A coarser one would flatter the final image.
        lesser = {Series.TRANSLATION: "translation", Series.UNCORRECTED: "none"}.get(series)
        if lesser is None or (self._final and self._final.motion == lesser):
            return self._final_result()
        return pipeline.solve(estimate.with_rigid_motion(lesser), run, is_final=False)

    def _final_result(self) -> Result:
        self._final = self._final or self._nonrigid_or_translation()
        return self._final

    def _nonrigid_or_translation(self) -> Result:
        estimate, run, earlier = self._estimated.estimate, self._run, len(self._run.journal.warnings)
        try:
            return pipeline.solve(estimate, run)
        except Exception as error:
            if estimate.solvable[1].kind != "nonrigid" or run.given.image is not None:
                raise
            failure = _failure(error)
        del run.journal.warnings[earlier:]  # They stay in the log, but must not mark an image that they are not of.
        # Out here the traceback is gone, and with it the memory of the solve that failed.
        result = pipeline.solve(estimate.with_rigid_motion(), run)
        run.journal.warn(Code.NONRIGID_FAILED, failure)
        return result


def _failure(error: Exception) -> str:
    """The warning for the `error` that is being handled. Unless the input is at fault, its traceback is logged."""
    if not isinstance(error, InputError):
        logger.exception("The nonrigid stage failed.")
    return f"Nonrigid correction failed ({describe(error)}), so only translation is corrected."
