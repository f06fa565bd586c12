"""What gadgets pass on: one `ScanStart`, each `Heartbeat`, and one `ScanEnd`."""

from dataclasses import dataclass
from typing import TypeAlias

from gadgets.mrd.geometry import Placement
from nrmc_core.scan import Grid, Heartbeat, ScanSetup


@dataclass(frozen=True, kw_only=True)
class ScanStart(ScanSetup):
    """Its `grid` is the encoded space."""

    recon_grid: Grid
    """The space on which the image is delivered."""
    placement: Placement


@dataclass(frozen=True)
class ScanEnd:
    partial: bool
    """The scan stopped early."""
    undersampled: bool = False
    """It may have: nothing marks its end, and much of k-space is empty."""


ScanMessage: TypeAlias = ScanStart | Heartbeat | ScanEnd
