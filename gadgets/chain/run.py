"""The one gadget chain. Every transport feeds it, so all of them give the same image."""

from collections.abc import Iterable, Iterator, Sequence

from gadgets.chain.buffer import buffer_by_bin
from gadgets.chain.emit import emit
from gadgets.chain.reconstruct import reconstruct
from gadgets.chain.series import Series, Volume
from gadgets.chain.split import split_heartbeats
from gadgets.chain.track import track_inavs
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from nrmc_core.journal import Journal
from nrmc_core.settings import Settings


def run_chain(
    header: Header,
    acquisitions: Iterable[Acquisition],
    settings: Settings,
    journal: Journal,
    series: Sequence[Series] = (Series.FINAL,),
) -> Iterator[Volume]:
    """Yield one volume for each of `series`, in that order, as soon as it is ready.

    Beats are split and tracked as `acquisitions` delivers them; the scan ends when it is exhausted.
    """
    heartbeats = split_heartbeats(acquisitions, header, settings, journal)
    tracked = track_inavs(heartbeats, settings, journal)
    scans = buffer_by_bin(tracked)
    solutions = reconstruct(scans, series, settings, journal)
    return emit(solutions)
