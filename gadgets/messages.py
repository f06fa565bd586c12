"""What gadgets pass on. A scan is one `ScanStart`, each `Heartbeat`, and one `ScanEnd`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from gadgets.mrd.geometry import Placement
from gadgets.status import Status
from nrmc_core.data.scan import Grid, Heartbeat, Recording, Scan


@dataclass(frozen=True, kw_only=True)
class ScanStart(Scan):
    """What is known of a scan before its first heartbeat. Its `grid` is the encoded space, and it has no beats."""

    recon_grid: Grid
    """The space on which the image is delivered."""
    placement: Placement
    inav_fault: str = ""
    """Why there is no `inav_grid`, if the scan does have iNAVs."""
    lies_supine: bool = True


@dataclass(frozen=True)
class ScanEnd:
    status: Status
    """The marks that reading the scan has given to its images."""
    recordings: Sequence[Recording] = ()
    """All recordings of the breathing, now that they are whole."""


ScanMessage: TypeAlias = ScanStart | Heartbeat | ScanEnd
