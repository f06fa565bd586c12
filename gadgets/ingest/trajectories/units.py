"""The unit of a trajectory, found by matching its reach to the header and never by stretching it to fit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gadgets.ingest.grids import GRID_REMEDY
from gadgets.ingest.trajectories.reach import Reach
from gadgets.mrd.header import OVERSHOOT, SHORTFALL
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.settings import UnitOptions

_PHYSICAL_PER_MM = {"per_m": 1e-3, "per_cm": 0.1, "rad_per_m": 1e-3 / math.tau, "per_mm": 1.0}
_CYCLES_PER_VOXEL = {"normalised": 1.0, "radians": 1 / math.tau}
_UNITS = (*_CYCLES_PER_VOXEL, "cycles_per_fov", *_PHYSICAL_PER_MM)
_INFERRED_UNITS = tuple(units for units in _UNITS if units != "per_mm")
"""With the usual voxels of about 1 mm, a normalised trajectory that stops short would pass for cycles per mm.

Radians per mm are no unit here: with voxels of 0.95 to 1.18 mm they pass for radians, at a scale up to 18% wrong.
"""
_LIKELY_REACH = 0.3, 2.0
"""A unit in which the trajectory reaches so far, of the way to the edge, is proposed."""
_EXACT = 0.01
"""A misfit this small is no coincidence."""
_CLEARLY_BETTER = 0.01
"""A less usual scaling must lower the misfit by this much to displace the usual one."""


@dataclass(frozen=True)
class Scaling:
    """One reading of a trajectory's numbers."""

    units: str
    axes: str
    """`separate`; `common`, where the finest voxel sets the scale; or `common_matrix`, where the longest axis does."""
    basis: Grid
    """The grid to which a relative unit refers."""
    grid: Grid
    """The grid whose k-space the trajectory should fill."""
    fits: bool = True
    """False if the settings impose it against the evidence."""

    @property
    def per_mm(self) -> RealArray:
        """[3] cycles per mm in one unit, ordered (slice, phase, read); zero along an axis of one voxel."""
        encoded = np.array(self.basis.shape) > 1
        if self.is_physical:
            return encoded * _PHYSICAL_PER_MM[self.units]
        if self.units == "cycles_per_fov":
            return encoded / np.array(self.basis.fov_mm)
        voxel_mm = {
            "separate": self.basis.voxel_mm,
            "common": self.basis.voxel_mm[encoded].min(),
            "common_matrix": np.array(self.basis.fov_mm) / max(self.basis.shape),
        }[self.axes]
        return encoded * _CYCLES_PER_VOXEL[self.units] / voxel_mm

    @property
    def is_physical(self) -> bool:
        """If so, a fit bears out the header's voxel size."""
        return self.units in _PHYSICAL_PER_MM

    def agrees_with(self, other: "Scaling") -> bool:
        return bool(np.allclose(self.per_mm, other.per_mm, rtol=2e-3, atol=0))


def imaging_scaling(reach: Reach, grid: Grid, options: UnitOptions) -> Scaling:
    """Raises InputError, naming the setting that decides, unless exactly one reading fits."""
    if not reach.axes.any():
        raise InputError("The imaging readouts' trajectory is all zero. Give it with --set trajectory_file=FILE.")
    families = {
        units: [Scaling(units, axes, grid, grid) for axes in _axes_choices(units, options)]
        for units in (_INFERRED_UNITS if options.trajectory_units == AUTO else [options.trajectory_units])
    }
    fitting = [scaling for family in families.values() if (scaling := _best(family, reach))]
    if fitting and may_be_per_mm(reach, fitting[0], options) and _per_mm_misfit(reach, grid) <= _EXACT:
        fitting.append(_as_per_mm(grid))
    if fitting and all(fitting[0].agrees_with(other) for other in fitting):
        return fitting[0]
    if fitting:
        raise InputError(
            f"The trajectory reaches {reach}, which fits the header as {' and as '.join(s.units for s in fitting)}, "
            "with different results. Choose with --set trajectory_units=UNIT."
        )
    if options.trajectory_units == AUTO:
        raise InputError(_no_unit_message(reach, grid))
    family = families[options.trajectory_units]
    if options.trajectory_axes == AUTO and not all(family[0].agrees_with(other) for other in family):
        raise InputError(
            f"The trajectory reaches {reach}, which fits the header neither axis by axis nor with one scale for all "
            "axes. Choose with --set trajectory_axes=separate or common."
        )
    return _imposed(family[0], reach, "trajectory_units")


def may_be_per_mm(reach: Reach, inferred: Scaling, options: UnitOptions) -> bool:
    """Whether a unit that was inferred from a loose fit could as well be cycles per mm, with another result."""
    grid = inferred.grid
    return (
        options.trajectory_units == AUTO
        and reach.misfit(inferred.per_mm, grid) > _EXACT
        and _per_mm_misfit(reach, grid) <= SHORTFALL
        and not inferred.agrees_with(_as_per_mm(grid))
    )


def _as_per_mm(grid: Grid) -> Scaling:
    return Scaling("per_mm", "separate", grid, grid)


def _per_mm_misfit(reach: Reach, grid: Grid) -> float:
    return reach.misfit(_as_per_mm(grid).per_mm, grid)


def inav_scaling(reach: Reach, imaging: Scaling, own: Grid | None, claimed: bool, options: UnitOptions) -> Scaling:
    """The iNAV has the imaging's unit, referred to its `own` grid or to the imaging's.

    `claimed` says that the readouts point at `own`; otherwise that grid is only a guess.
    """
    choice = options.inav_trajectory_scale
    if own is not None:
        scales = {
            "own": [Scaling(imaging.units, axes, own, own) for axes in _axes_choices(imaging.units, options)],
            "imaging": [replace(imaging, grid=own, fits=True)],
        }
        scales["own"].sort(key=lambda scaling: scaling.axes != imaging.axes)
        family = scales.get(choice) or [scales["own"][0], *scales["imaging"], *scales["own"][1:]]
        if best := _best(family, reach):
            return best
        if choice == "own" or (claimed and (choice == "imaging" or family[0].agrees_with(family[1]))):
            return _imposed(family[0], reach, "inav_trajectory_scale")
        if claimed:
            raise InputError(
                f"The iNAV trajectory reaches {reach}, which fits its encoding space neither as scaled to its own "
                "matrix nor to the imaging's. Choose with --set inav_trajectory_scale=own or imaging."
            )
    fills = reach.fractions(imaging.per_mm, imaging.grid).max() > 1 - SHORTFALL
    if choice == "own" or (choice == AUTO and fills and not imaging.is_physical):
        raise InputError(
            "The iNAV trajectory seems scaled to a matrix of its own, which the header lacks. Give it with --set "
            "inav_matrix=READ,PHASE,SLICE; or, if it shares the imaging's scale, say so with "
            "--set inav_trajectory_scale=imaging."
        )
    return replace(imaging, grid=_grid_reached(reach, imaging), fits=True)


def _axes_choices(units: str, options: UnitOptions) -> tuple[str, ...]:
    if units not in _CYCLES_PER_VOXEL or options.trajectory_axes == "separate":
        return ("separate",)
    return ("separate",) * (options.trajectory_axes == AUTO) + ("common", "common_matrix")


def _best(family: list[Scaling], reach: Reach) -> Scaling | None:
    """The first reading that fits about as well as any, if one fits."""
    misfits = [reach.misfit(scaling.per_mm, scaling.grid) for scaling in family]
    limit = min(min(misfits) + _CLEARLY_BETTER, SHORTFALL)
    return next((scaling for scaling, misfit in zip(family, misfits, strict=True) if misfit <= limit), None)


def _imposed(scaling: Scaling, reach: Reach, setting: str) -> Scaling:
    fraction = reach.fractions(scaling.per_mm, scaling.grid).max()
    if not 0.1 <= fraction <= 2:
        raise InputError(
            f"Read as {scaling.units}, a trajectory reaches {fraction:.3g} times the edge of its encoded space. "
            f"Correct {setting}, or the header's grid with {GRID_REMEDY}."
        )
    return replace(scaling, fits=False)


def _no_unit_message(reach: Reach, grid: Grid) -> str:
    if _per_mm_misfit(reach, grid) <= SHORTFALL:
        return (
            f"The trajectory reaches {reach}, which fits the header only as cycles per mm, and that is never assumed. "
            "Confirm it with --set trajectory_units=per_mm, or name another unit."
        )
    opening = f"The trajectory reaches {reach}, which fits the header's matrix and field of view in no known unit."
    for units, cycles in _CYCLES_PER_VOXEL.items():
        if 1 - SHORTFALL <= 2 * cycles * reach.axes.max() <= 1 + OVERSHOOT:
            return (
                f"{opening} It looks {units} with one scale for all axes, but not in the header's proportions. "
                f"Correct the header with {GRID_REMEDY}, or insist with --set trajectory_units={units} "
                "--set trajectory_axes=common."
            )
    return (
        f"{opening} {_likely_units(reach, grid)} If the header's {' x '.join(map(str, grid.shape[::-1]))} voxels "
        f"are not the sequence's, give {GRID_REMEDY}."
    )


def _likely_units(reach: Reach, grid: Grid) -> str:
    """Sentences on the two units that come nearest the edge, and on the image that each would give."""
    readings = []
    for units in _INFERRED_UNITS:
        per_mm = Scaling(units, "separate", grid, grid).per_mm
        if _LIKELY_REACH[0] <= (fraction := reach.fractions(per_mm, grid).max()) <= _LIKELY_REACH[1]:
            resolution_mm = 0.5 / (reach.axes * per_mm).max()
            axes = " --set trajectory_axes=separate" * (units in _CYCLES_PER_VOXEL)
            # A matrix is often larger than the trajectory needs, and seldom smaller.
            readings.append((fraction > 1, abs(math.log(fraction)), (
                f"as {units} it reaches {fraction:.0%} of the way to the edge, which keeps the field of view and "
                f"resolves {resolution_mm:.3g} mm: --set trajectory_units={units}{axes}"
            )))  # fmt: skip
    if not readings:
        return f"Name the unit with --set trajectory_units=UNIT: one of {', '.join(_UNITS)}."
    return f"Read {'; or, less likely, '.join(text for *_, text in sorted(readings)[:2])}."


def _grid_reached(reach: Reach, imaging: Scaling) -> Grid:
    """The imaging's field of view at the resolution that `reach` gives."""
    grid = imaging.grid
    fractions = reach.axes * 2 * imaging.per_mm * grid.voxel_mm
    radii = reach.radii(imaging.per_mm, grid)
    if radii.max() > 2:
        raise InputError("The iNAV trajectory reaches far beyond the imaging's. Give both in the same unit.")
    if radii.min() > (1 - OVERSHOOT) * radii.max():
        fractions[:] = radii.max()  # A ball's few readouts need not point along the axes.
    sizes = (max(math.ceil(fraction * n - 0.01), 4) for fraction, n in zip(fractions, grid.shape, strict=True))
    return Grid(tuple(size if n > 1 else 1 for size, n in zip(sizes, grid.shape, strict=True)), grid.fov_mm)
