"""The offline way in: a stored scan through the chain."""

from pathlib import Path

from gadgets.chain.run import run_chain
from gadgets.chain.series import Volume, wanted_series
from gadgets.mrd.header import Header
from gadgets.transports.file import open_scan
from nrmc_core.journal import Journal
from nrmc_core.settings import Settings


def reconstruct_file(scan: Path, settings: Settings, journal: Journal) -> tuple[Header, list[Volume]]:
    with open_scan(scan, settings, journal) as (header, acquisitions):
        return header, list(run_chain(header, acquisitions, settings, journal, wanted_series(settings, online=False)))
