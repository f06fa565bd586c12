"""The image series that the chain can make from one scan, and the volume that fills one."""

from dataclasses import dataclass
from enum import IntEnum

from gadgets.mrd.geometry import Placement
from nrmc_core.result import Result
from nrmc_core.scan import Array, Grid


class Series(IntEnum):
    """The value is the MRD `image_series_index`."""

    FINAL = 1
    """The correction that the settings ask for."""
    PREVIEW = 2
    """Translation-corrected, and quick rather than sharp."""
    TRANSLATION = 3
    UNCORRECTED = 4


@dataclass(frozen=True)
class Volume:
    """A finished image, ready for any output."""

    magnitude: Array
    """[slice, phase, read] finite float32 on `grid`."""
    grid: Grid
    """The header's recon space; voxel `n // 2` lies at `placement.position_mm`."""
    placement: Placement
    series: Series
    result: Result
    """What it was made from: the complex image on the encoded space, the motion and the residuals."""

    @property
    def label(self) -> str:
        """Names the correction that was applied, which may be less than the one asked for."""
        name = "uncorrected" if self.result.motion == "none" else self.result.motion
        return f"{name}_preview" if self.series is Series.PREVIEW else name
