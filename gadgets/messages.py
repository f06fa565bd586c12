"""What gadgets pass on: one `ScanStart`, each `Heartbeat`, and one `ScanEnd`."""

from dataclasses import dataclass
from typing import TypeAlias

from gadgets.mrd.geometry import Placement
from gadgets.status import Status
from nrmc_core.data.scan import Grid, Heartbeat, ScanSetup


@dataclass(frozen=True, kw_only=True)
class ScanStart(ScanSetup):
    """Its `grid` is the encoded space."""

    recon_grid: Grid
    """The space on which the image is delivered."""
    placement: Placement


@dataclass(frozen=True)
class ScanEnd:
    status: Status
    """The marks that reading the scan has given to its images."""


ScanMessage: TypeAlias = ScanStart | Heartbeat | ScanEnd
