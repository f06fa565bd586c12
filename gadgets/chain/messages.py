"""What gadgets pass on, besides `nrmc_core`'s own types."""

from dataclasses import dataclass

from gadgets.mrd.geometry import Placement
from nrmc_core.arrays import Array
from nrmc_core.scan import Grid


@dataclass(frozen=True)
class ScanStart:
    """All that is known of a scan before its first heartbeat."""

    grid: Grid
    """The encoded space, on which the image is solved."""
    recon_grid: Grid
    """The space on which the image is delivered."""
    inav_grid: Grid | None
    noise: Array | None
    """[coil, sample] complex64, scaled to the imaging readouts' dwell time."""
    placement: Placement
