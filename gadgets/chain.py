"""The gadget chain: split, buffer, reconstruct, emit. Every transport feeds it, so all give the same image."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace

from gadgets.buffer import buffer_by_bin
from gadgets.emit import emit
from gadgets.ingest.grids import Grids
from gadgets.memory_guard import MemoryGuard
from gadgets.messages import ScanMessage
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.pulseq.join import with_sequence
from gadgets.reconstruct import estimate_motion, reuse_estimate, solve_series
from gadgets.series import Series, Volume
from gadgets.sign_convention import with_makers_sign
from gadgets.split import split_heartbeats
from nrmc_core.data.scan import Grid
from nrmc_core.reuse import SavedEstimate
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.device import require_device
from nrmc_core.runtime.journal import Journal, JournalSection
from nrmc_core.runtime.memory import SampleLimit, Tenant, check_memory
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import Settings


def run_chain(
    header: Header,
    acquisitions: Iterable[Acquisition],
    settings: Settings,
    journal: Journal,
    series: Sequence[Series] = (Series.FINAL,),
    turn: AbstractContextManager[object] | None = None,
    cancel: CancelToken | None = None,
    saved: SavedEstimate | None = None,
) -> Generator[Volume, None, None]:
    """Yield the volumes of `series`, in that order, each as soon as it is ready.

    Beats are split and tracked as `acquisitions` delivers them; the scan ends when it is exhausted. The solves then run
    inside `turn`, which is held until this generator ends or is closed. A series other than the final one is left
    out, with a warning, if it fails; if nonrigid correction fails, the final volume's status says so.
    A `saved` estimate takes the place of the buffer and of the estimation.
    """
    # The beats must be cut as they were for the estimate, even if less of their motion is to be corrected now.
    reading = replace(settings, motion=saved.settings.motion) if saved else settings
    # BLAS's thread count is the process's, and changes the rounding. Held throughout, another scan cannot alter it.
    with serial_blas, Tenant() as tenant:
        beats = read_beats(header, acquisitions, reading, journal, cancel, tenant)
        run = Run.start(settings, journal, cancel)
        found = reuse_estimate(beats, saved, run) if saved else estimate_motion(buffer_by_bin(beats, run), run, turn)
        with closing(found) as estimates:
            yield from emit(solve_series(estimates, series, run), journal)


def read_beats(
    header: Header,
    acquisitions: Iterable[Acquisition],
    settings: Settings,
    journal: Journal,
    cancel: CancelToken | None = None,
    tenant: Tenant | None = None,
) -> Iterator[ScanMessage]:
    """The first gadget, with any Pulseq file joined in and the sign of k-space settled.

    A scan that this machine cannot take is refused at once, or else as soon as its samples show it.
    """
    journal = JournalSection(journal)
    guard = MemoryGuard()
    joined, readouts, settings = with_sequence(header, guard.count_readouts(acquisitions), settings, journal)
    check_machine(grid := Grids(joined, settings).largest, header.coils, settings)
    guard.limit = SampleLimit(grid, settings, tenant)
    if joined is header:  # A Pulseq scan has the signs of its interpreter, and not those of the scanner's maker.
        readouts, settings = with_makers_sign(header, readouts, settings, journal, cancel)
    return guard.count_beats(split_heartbeats(readouts, joined, settings, journal, settings.motion != "none"))


def check_machine(grid: Grid, coils: int | None, settings: Settings) -> None:
    """Raises InputError if this machine cannot take a scan with what its header states."""
    if coils:  # It may understate them, so the buffer checks again at the first beat.
        check_memory(grid, coils, settings)
    require_device(settings.device)
