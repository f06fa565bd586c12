"""The gadget that solves for each series of a buffered scan."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from gadgets.chain.buffer import BufferedScan
from gadgets.chain.failures import describe, sparing_final
from gadgets.chain.messages import ScanStart
from gadgets.chain.series import Series
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal, logger
from nrmc_core.pipeline import Reconstruction
from nrmc_core.result import Result
from nrmc_core.settings import Settings


@dataclass(frozen=True)
class SolvedSeries:
    start: ScanStart
    series: Series
    result: Result
    failure: str = ""
    """As in `Volume`."""


def reconstruct(
    scans: Iterable[BufferedScan],
    wanted: Sequence[Series],
    settings: Settings,
    journal: Journal,
    turn: AbstractContextManager[object] | None = None,
) -> Generator[SolvedSeries, None, None]:
    """Yield each wanted series before starting on the next, all inside `turn`. They share calibration and bins."""
    for scan in scans:
        with turn or nullcontext():
            yield from _Solver(scan, settings, journal).solve(wanted)


class _Solver:
    """Solves for each correction at most once, however many series show it."""

    def __init__(self, scan: BufferedScan, settings: Settings, journal: Journal) -> None:
        start = scan.start
        self._reconstruction = Reconstruction(start.grid, start.inav_grid, start.noise, scan.beats, settings, journal)
        self._start, self._motion, self._journal = start, settings.motion, journal
        self._results: dict[str, Result] = {}
        self._failure = ""

    def solve(self, wanted: Sequence[Series]) -> Iterator[SolvedSeries]:
        for series in wanted:
            if series is Series.COMPARISON and all(each.motion != "nonrigid" for each in self._results.values()):
                continue
            with sparing_final(series, self._journal):
                result = self._result(series)
                yield SolvedSeries(self._start, series, result, self._failure if series is Series.FINAL else "")

    def _result(self, series: Series) -> Result:
        if series in (Series.PREVIEW, Series.COMPARISON):
            return self._reconstruction.preview()
        motion = {Series.TRANSLATION: "translation", Series.UNCORRECTED: "none"}.get(series, self._motion)
        return self._nonrigid_or_translation() if motion == "nonrigid" else self._solved(motion)

    def _solved(self, motion: str) -> Result:
        if motion not in self._results:
            self._results[motion] = self._reconstruction.solve(motion)
        return self._results[motion]

    def _nonrigid_or_translation(self) -> Result:
        if not self._failure:
            try:
                return self._solved("nonrigid")
            except Exception as error:
                self._failure = f"Nonrigid correction failed ({describe(error)}), so only translation is corrected."
                if not isinstance(error, InputError):
                    logger.exception("The nonrigid stage failed.")
        # Out here the traceback is gone, and with it the memory of the stage that failed.
        result = self._solved("translation")
        self._journal.warn("nonrigid_failed", self._failure)
        return result
