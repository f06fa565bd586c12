"""Settle a scan's trajectory units on its first beats, apply them, and check them against the rest."""

from dataclasses import replace

import numpy as np

from gadgets.ingest.blocks import Block
from gadgets.ingest.trajectories.reach import Reach
from gadgets.ingest.trajectories.units import Scaling, imaging_scaling, inav_scaling, rival_of
from gadgets.mrd.header import OVERSHOOT, SHORTFALL
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid, Readouts, Scan
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import UnitOptions

_EXPLORED = 0.25
"""The fraction of an axis that readouts must have covered to say anything of its scale."""
_FILLED = 0.7
"""A trajectory that reaches this fraction of each axis fills its k-space. It is a judgement."""
_FLAT = 0.01
"""A reach under this fraction of an axis is rounding error."""


class Scaler:
    """Converts blocks to cycles per mm. A trajectory that repeats, as the iNAV's does, is converted once and shared."""

    def __init__(self, scaling: Scaling, deciding_settings: str) -> None:
        """`deciding_settings` names those left on auto, if any; only what was inferred can be contradicted."""
        self.scaling = scaling
        self.reach = Reach()
        self._deciding_settings = deciding_settings
        self._given: RealArray = np.empty(0)
        self._converted: RealArray = np.empty(0)

    def convert(self, block: Block) -> Readouts:
        if not np.array_equal(block.trajectory, self._given):
            self.reach.add(block.trajectory, block.lengths)
            self.require(self.reach.fractions(self.scaling.per_mm, self.scaling.grid).max() <= 1 + OVERSHOOT)
            self._given = block.trajectory
            self._converted = block.trajectory * self.scaling.per_mm.astype(np.float32)
        times_s = block.sample_times_s, block.start_times_s
        return Readouts(block.data, self._converted, block.lengths, *times_s, labels=block.labels)

    def require(self, confirmed: bool) -> None:
        """Refuse the scan unless later readouts have `confirmed` the inference."""
        if not confirmed and self.scaling.fits and self._deciding_settings:
            raise InputError(
                f"The first heartbeats' trajectory fitted the header as {self.scaling.units}, but with later ones it "
                f"reaches {self.reach}, which does not. Say what is right by setting {self._deciding_settings}."
            )


def settles_scaling(reach: Reach, grid: Grid, options: UnitOptions, explored: float = _EXPLORED) -> bool:
    """Whether the imaging readouts so far show their unit, and have `explored` that fraction of every axis."""
    try:
        scaling = imaging_scaling(reach, grid, options)
    except InputError:
        return False
    return bool(reach.fractions(scaling.per_mm, grid).min() >= explored)


def imaging_scaler(reach: Reach, grid: Grid, options: UnitOptions, journal: Journal) -> Scaler:
    """From the `reach` of the first imaging blocks."""
    scaling = imaging_scaling(reach, grid, options)
    inferred = {}
    if options.trajectory_units == AUTO:
        inferred["trajectory_units"] = scaling.units
    if options.trajectory_axes == AUTO and scaling.units in ("normalised", "radians"):
        inferred["trajectory_axes"] = scaling.axes.removesuffix("_matrix")
    for name, value in inferred.items():
        journal.infer(name, value)
    return Scaler(scaling, " and ".join(inferred))


def inav_scaler(
    blocks: list[Block], own: Grid | None, claimed: bool, imaging: Scaling, options: UnitOptions, journal: Journal
) -> Scaler:
    """From the first iNAV `blocks`. Its scaling's grid is the iNAV's. `own` and `claimed` are as for `inav_scaling`."""
    reach = Reach()
    for block in blocks:
        reach.add(block.trajectory, block.lengths)
    scaling = inav_scaling(reach, imaging, own, claimed, options)
    if reach.fractions(scaling.per_mm, scaling.grid).min() < _FLAT:
        raise InputError(
            f"The iNAV trajectory reaches {reach}, so it gives no image along every axis. Give it with "
            "--set trajectory_file=FILE, name the true iNAVs with inav_marker, or use --motion none."
        )
    if (scaling.grid.voxel_mm < (1 - SHORTFALL) * imaging.grid.voxel_mm)[np.array(imaging.grid.shape) > 1].all():
        journal.warn(
            Code.INAV_FINER_THAN_IMAGING,
            "The iNAV has finer voxels than the imaging, so the two may have been taken for each other. "
            "If so, name the iNAVs with inav_marker, as in space=0.",
        )
    automatic = options.inav_trajectory_scale == AUTO
    if automatic:
        journal.infer("inav_trajectory_scale", "own" if scaling.basis is own else "imaging")
    if scaling.grid is not own or not claimed:
        journal.infer("inav_matrix", list(scaling.grid.shape[::-1]))
    if not scaling.fits:
        journal.warn(Code.INAV_TRAJECTORY_MISFIT, _misfit_message("iNAV", reach, scaling))
    return Scaler(scaling, "inav_trajectory_scale" * automatic)


def check_whole_scan(imaging: Scaler, options: UnitOptions, journal: Journal) -> None:
    """Infer the imaging's scaling again from all its readouts, which must give the same."""
    scaling = imaging.scaling
    whole = imaging_scaling(imaging.reach, scaling.grid, options)
    imaging.require(whole.agrees_with(scaling))
    if rival := rival_of(imaging.reach, whole, options):
        journal.warn(
            Code.TRAJECTORY_UNITS_ASSUMED,
            f"The trajectory reaches {imaging.reach} and was read as {whole.units}, but {rival.units} fits too and "
            f"gives an image of another size. Say which with --set trajectory_units={whole.units} or {rival.units}.",
        )
    _warn_unless_filled(imaging.reach, whole, journal)


def check_built_scan(scan: Scan, journal: Journal) -> None:
    """Hold a caller's own trajectory, in cycles per mm, against its grid as a file's is."""
    reach, scaling = Reach(), Scaling("per_mm", "separate", scan.grid, scan.grid)
    for imaging in filter(None, (beat.imaging for beat in scan.beats)):
        reach.add(imaging.trajectory_per_mm, imaging.lengths)
    _warn_unless_filled(reach, replace(scaling, fits=reach.misfit(scaling.per_mm, scan.grid) <= SHORTFALL), journal)


def _warn_unless_filled(reach: Reach, scaling: Scaling, journal: Journal) -> None:
    if not scaling.fits or reach.fractions(scaling.per_mm, scaling.grid).min() < _FILLED:
        journal.warn(Code.TRAJECTORY_MISFIT, _misfit_message("imaging", reach, scaling))


def _misfit_message(name: str, reach: Reach, scaling: Scaling) -> str:
    percentages = ", ".join(f"{fraction:.0%}" for fraction in reach.fractions(scaling.per_mm, scaling.grid)[::-1])
    return (
        f"Read as {scaling.units}, the {name} trajectory reaches {percentages} of the way to the edge of its encoded "
        "space, read axis first. Check the image's size and sharpness."
    )
