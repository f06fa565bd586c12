"""The gadget that solves for each series of a buffered scan."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gadgets.chain.buffer import BufferedScan
from gadgets.chain.messages import ScanStart
from gadgets.chain.series import Series
from nrmc_core.journal import Journal
from nrmc_core.pipeline import Reconstruction
from nrmc_core.result import Result
from nrmc_core.settings import Settings


@dataclass(frozen=True)
class SolvedSeries:
    start: ScanStart
    series: Series
    result: Result


def reconstruct(
    scans: Iterable[BufferedScan], wanted: Sequence[Series], settings: Settings, journal: Journal
) -> Iterator[SolvedSeries]:
    """Yield each wanted series before starting on the next. They share calibration and bins."""
    motions = {Series.FINAL: settings.motion, Series.TRANSLATION: "translation", Series.UNCORRECTED: "none"}
    for scan in scans:
        start = scan.start
        reconstruction = Reconstruction(start.grid, start.inav_grid, start.noise, scan.beats, settings, journal)
        for series in wanted:
            result = reconstruction.preview() if series is Series.PREVIEW else reconstruction.solve(motions[series])
            yield SolvedSeries(start, series, result)
