"""The image series that the chain can make from one scan, and the volume that fills one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from gadgets.mrd.geometry import Placement
from gadgets.status import Status
from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Result
from nrmc_core.data.scan import Grid
from nrmc_core.quality.warnings import Code
from nrmc_core.reuse import SavedEstimate
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings


class Series(IntEnum):
    """The value is the MRD `image_series_index`."""

    COMPARISON = 0
    """The preview, made after a nonrigid volume for the report alone. It never becomes MRD images."""
    FINAL = 1
    """The correction that the settings ask for."""
    PREVIEW = 2
    """Translation-corrected, and quick rather than sharp."""
    TRANSLATION = 3
    UNCORRECTED = 4
    STATES = 5
    """The final image at each respiratory bin, which MRD gives as `phase`."""
    SELF_INAV = 10
    """One series for each respiratory bin, numbered upward from this."""


def wanted_series(settings: Settings, online: bool) -> list[Series]:
    """What to make, in order. A series that the chosen correction cannot give is left out."""
    tracked, nonrigid = settings.motion != "none", settings.motion == "nonrigid"
    wanted = {
        Series.PREVIEW: online and settings.preview and tracked,
        Series.FINAL: True,
        Series.TRANSLATION: settings.translation_series and tracked,
        Series.STATES: settings.state_series and tracked,
        Series.SELF_INAV: settings.self_inav_series and nonrigid,
        Series.COMPARISON: not online and nonrigid and not settings.translation_series,
    }
    return [series for series, is_wanted in wanted.items() if is_wanted]


@dataclass(frozen=True)
class Volume:
    """A finished image, ready for any output."""

    magnitude: RealArray
    """[slice, phase, read] finite float32 on `grid`."""
    grid: Grid
    """The header's recon space, or a self-iNAV's coarser grid; voxel `n // 2` lies at `placement.position_mm`."""
    placement: Placement
    series: Series
    result: Result
    """What it was made from: the complex image on the encoded space, the motion and the residuals."""
    status: Status = field(default_factory=Status)
    bin: int = 0
    """The respiratory bin shown; only self-iNAVs and states show any but end-expiration."""
    series_peaks: RealArray | None = None
    """In a series of several volumes, each voxel's greatest magnitude: all are scaled and windowed by these."""
    saved: SavedEstimate | None = None
    """With the setting save_motion, the final volume has the estimate behind it."""

    @property
    def series_index(self) -> int:
        return self.series + self.bin * (self.series is Series.SELF_INAV)

    @property
    def label(self) -> str:
        """Names the correction that was applied, which may be less than the one asked for, and any shortcoming."""
        name = "uncorrected" if self.result.motion == "none" else self.result.motion
        if self.series is Series.SELF_INAV:
            name = f"self_inav_bin{self.bin}"
        kind = [self.series.name.lower()] if self.series in (Series.STATES, Series.PREVIEW) else []
        return "_".join([name, *kind, *(mark.name.lower() for mark in self.status.marks)])


def final_volume(volumes: Iterable[Volume]) -> Volume:
    return next(volume for volume in volumes if volume.series is Series.FINAL)


def stacked_states(volumes: Iterable[Volume]) -> RealArray | None:
    """[bin, slice, phase, read] the magnitude at each breathing state; None if those were not made."""
    magnitudes = [volume.magnitude for volume in volumes if volume.series is Series.STATES]
    return np.stack(magnitudes) if magnitudes else None


def describe(error: Exception) -> str:
    """The error's class and its message, for a warning."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")


@contextmanager
def warn_unless_final(series: Series, journal: Journal) -> Iterator[None]:
    """Keep the failure of a lesser series from costing the final one: its error becomes a warning.

    Errors of the final series pass, and so does a stop, which is no Exception.
    """
    try:
        yield
    except Exception as error:
        if series is Series.FINAL:
            raise
        journal.warn(Code.SERIES_FAILED, f"The {series.name.lower()} series is left out ({describe(error)}).")
