"""The one gadget chain. Every transport feeds it, so all of them give the same image."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing

from gadgets.chain.emit import emit
from gadgets.chain.messages import ScanMessage
from gadgets.chain.reconstruct import reconstruct
from gadgets.chain.series import Series, Volume
from gadgets.chain.split import split_heartbeats
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.grids import Grids
from gadgets.mrd.header import Header
from gadgets.pulseq.join import with_sequence
from nrmc_core.cancel import CancelToken
from nrmc_core.device import require_device
from nrmc_core.journal import Journal
from nrmc_core.memory import check_memory
from nrmc_core.scan import Grid
from nrmc_core.settings import Settings
from nrmc_core.threads import serial_blas


def run_chain(
    header: Header,
    acquisitions: Iterable[Acquisition],
    settings: Settings,
    journal: Journal,
    series: Sequence[Series] = (Series.FINAL,),
    turn: AbstractContextManager[object] | None = None,
    cancel: CancelToken | None = None,
) -> Generator[Volume, None, None]:
    """Yield the volumes of `series`, in that order, each as soon as it is ready.

    Beats are split and tracked as `acquisitions` delivers them; the scan ends when it is exhausted. The solves then run
    inside `turn`, which is held until this generator ends or is closed. A series other than the final one is left
    out, with a warning, if it fails; if nonrigid correction fails, the final volume's status says so.
    """
    messages = read_beats(header, acquisitions, settings, journal)
    # BLAS's thread count is the process's, and changes the rounding. Held throughout, another scan cannot alter it.
    with serial_blas, closing(reconstruct(messages, series, settings, journal, turn, cancel)) as solutions:
        yield from emit(solutions, journal)


def read_beats(
    header: Header, acquisitions: Iterable[Acquisition], settings: Settings, journal: Journal
) -> Iterator[ScanMessage]:
    """The first half of the chain. A scan that this machine cannot take is refused before its first readout."""
    header, acquisitions, settings = with_sequence(header, acquisitions, settings, journal)
    check_machine(Grids(header, settings).largest, header.coils, settings)
    return split_heartbeats(acquisitions, header, settings, journal, follows_motion=settings.motion != "none")


def check_machine(grid: Grid, coils: int | None, settings: Settings) -> None:
    """Raises InputError if this machine cannot take a scan with what its header states."""
    if coils:  # It may understate them, so the reconstruction checks again at the first beat.
        check_memory(grid, coils, settings)
    require_device(settings.device)
