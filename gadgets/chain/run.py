"""The one gadget chain. Every transport feeds it, so all of them give the same image."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from itertools import islice
from math import prod

from gadgets.chain.buffer import buffer_by_bin
from gadgets.chain.emit import emit
from gadgets.chain.messages import ScanStart
from gadgets.chain.reconstruct import reconstruct
from gadgets.chain.series import Series, Volume
from gadgets.chain.split import split_heartbeats
from gadgets.chain.track import track_inavs
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from nrmc_core.journal import Journal
from nrmc_core.memory import check_memory
from nrmc_core.scan import Heartbeat
from nrmc_core.settings import Settings


def run_chain(
    header: Header,
    acquisitions: Iterable[Acquisition],
    settings: Settings,
    journal: Journal,
    series: Sequence[Series] = (Series.FINAL,),
    turn: AbstractContextManager[object] | None = None,
) -> Generator[Volume, None, None]:
    """Yield the volumes of `series`, in that order, each as soon as it is ready.

    Beats are split and tracked as `acquisitions` delivers them; the scan ends when it is exhausted. The solves then run
    inside `turn`, which is held until this generator ends or is closed. A series other than the final one is left
    out, with a warning, if it fails; if nonrigid correction fails, the final volume has `failure` set.
    """
    if header.coils:
        check_memory(
            max((each.encoded for each in header.encodings), key=lambda grid: prod(grid.shape)), header.coils, settings
        )
    heartbeats = _within_memory(split_heartbeats(acquisitions, header, settings, journal), settings)
    tracked = track_inavs(heartbeats, settings, journal)
    scans = buffer_by_bin(tracked)
    with closing(reconstruct(scans, series, settings, journal, turn)) as solutions:
        yield from emit(solutions, journal)


def _within_memory(messages: Iterator[ScanStart | Heartbeat], settings: Settings) -> Iterator[ScanStart | Heartbeat]:
    """Check again at the first beat, since the header may omit or understate the coils."""
    opening = list(islice(messages, 2))
    match opening:
        case [ScanStart(grid=grid), Heartbeat(imaging=imaging, inav=inav)] if block := imaging or inav:
            check_memory(grid, len(block.data), settings)
    yield from opening
    yield from messages
