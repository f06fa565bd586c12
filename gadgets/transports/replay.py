"""The offline way in: a stored scan through the chain."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, closing

from gadgets.chain import run_chain
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.series import Volume, wanted_series
from nrmc_core.reuse import SavedEstimate
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings


def reconstruct_stored(
    header: Header,
    acquisitions: Iterable[Acquisition],
    settings: Settings,
    journal: Journal,
    turn: AbstractContextManager[object] | None = None,
    cancel: CancelToken | None = None,
    saved: SavedEstimate | None = None,
) -> list[Volume]:
    """All that a results folder needs, from what `open_scan` gives."""
    series = wanted_series(settings, online=False)
    with closing(run_chain(header, acquisitions, settings, journal, series, turn, cancel, saved)) as volumes:
        return list(volumes)
