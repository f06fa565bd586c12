"""The gadget that feeds a scan's beats to the reconstruction, and then solves for each series."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

from gadgets.failures import describe, warn_unless_final
from gadgets.messages import ScanEnd, ScanMessage, ScanStart
from gadgets.series import Series
from gadgets.status import Status
from nrmc_core.arrays import ComplexArray
from nrmc_core.data.result import Result
from nrmc_core.data.scan import Heartbeat
from nrmc_core.errors import InputError
from nrmc_core.finished_scan import FinishedScan
from nrmc_core.motion.bin_images import images_by_bin
from nrmc_core.quality.warnings import Code
from nrmc_core.reconstruction import Overrides, Reconstruction
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import Settings


@dataclass(frozen=True)
class SolvedSeries:
    start: ScanStart
    series: Series
    result: Result
    status: Status
    images: Iterable[ComplexArray]
    """The result's own or, for the states, one for each bin."""


def reconstruct(
    messages: Iterable[ScanMessage],
    wanted: Sequence[Series],
    settings: Settings,
    journal: Journal,
    turn: AbstractContextManager[object] | None = None,
    cancel: CancelToken | None = None,
    overrides: Overrides | None = None,
) -> Generator[SolvedSeries, None, None]:
    """Yield each wanted series before starting on the next. All that follows the scan's end is done inside `turn`."""
    for message in messages:
        match message:
            case ScanStart():
                start, reconstruction = message, Reconstruction(message, settings, journal, cancel, overrides)
            case Heartbeat():
                reconstruction.add(message)
            case ScanEnd():
                status = message.status
                logger.info("heartbeats received: %d", reconstruction.beat_count)
                with turn or nullcontext():
                    if Series.PREVIEW in wanted:
                        yield from _SeriesSolver(reconstruction.end(), start, status).solve([Series.PREVIEW])
                    others = [series for series in wanted if series is not Series.PREVIEW]
                    yield from _SeriesSolver(reconstruction.finish(), start, status).solve(others)


class _SeriesSolver:
    """Solves for the final image once, however many series show it."""

    def __init__(self, scan: FinishedScan, start: ScanStart, status: Status) -> None:
        self._scan, self._start, self._status = scan, start, status
        self._results: dict[str, Result] = {}
        self._nonrigid_failure = ""

    def solve(self, wanted: Sequence[Series]) -> Iterator[SolvedSeries]:
        for series in wanted:
            if series is Series.COMPARISON and all(each.motion != "nonrigid" for each in self._results.values()):
                continue
            with warn_unless_final(series, self._scan.journal):
                result = self._result_for(series)
                doubts = " ".join(result.doubts)
                if series is Series.FINAL:  # Later series are of the same scan, and share its doubts.
                    self._status = replace(self._status, unreliable=doubts)
                failure = self._nonrigid_failure if series in (Series.FINAL, Series.STATES) else ""
                status = replace(self._status, nonrigid_failure=failure, unreliable=self._status.unreliable or doubts)
                guided = self._scan.settings.registration == "guided"
                images = images_by_bin(result, guided) if series is Series.STATES else [result.image]
                yield SolvedSeries(self._start, series, result, status, images)

    def _result_for(self, series: Series) -> Result:
        if series is Series.PREVIEW:
            return self._scan.preview()
        if series is Series.COMPARISON:
            return self._scan.preview(most_voxels=math.inf)  # A coarser one would flatter the final image.
        if lesser := {Series.TRANSLATION: "translation", Series.UNCORRECTED: "none"}.get(series):
            return self._results.get(lesser) or self._scan.solve(lesser, final=False)
        motion = self._scan.settings.motion
        return self._nonrigid_or_translation() if motion == "nonrigid" else self._solve_once(motion)

    def _solve_once(self, motion: str) -> Result:
        if motion not in self._results:
            self._results[motion] = self._scan.solve(motion)
        return self._results[motion]

    def _nonrigid_or_translation(self) -> Result:
        if not self._nonrigid_failure:
            try:
                return self._solve_once("nonrigid")
            except Exception as error:
                self._nonrigid_failure = (
                    f"Nonrigid correction failed ({describe(error)}), so only translation is corrected."
                )
                if not isinstance(error, InputError):
                    logger.exception("The nonrigid stage failed.")
        # Out here the traceback is gone, and with it the memory of the stage that failed.
        result = self._solve_once("translation")
        self._scan.journal.warn(Code.NONRIGID_FAILED, self._nonrigid_failure)
        return result
