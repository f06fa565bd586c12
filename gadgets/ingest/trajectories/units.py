"""Infer the unit of a trajectory, which MRD does not state.

Each known unit is tried in turn. The right one makes the trajectory end at the edge of the k-space that the header's
matrix and field of view define. A trajectory is never stretched to fit, since that would change the image's scale.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gadgets.ingest.grids import GRID_REMEDY
from gadgets.ingest.trajectories.reach import Reach
from gadgets.mrd.header import OVERSHOOT, SHORTFALL
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.settings import UnitOptions

_PHYSICAL_PER_MM = {
    "per_m": 1e-3,
    "per_cm": 0.1,
    "rad_per_m": 1e-3 / math.tau,
    "per_mm": 1.0,
    "rad_per_mm": 1 / math.tau,
}
"""The cycles per mm in one of each physical unit."""
_CYCLES_PER_VOXEL = {"normalised": 1.0, "radians": 1 / math.tau, "unit_edge": 0.5}
"""The cycles per voxel in one of each unit that is relative to the matrix. Their edges are at 0.5, π and 1."""
_UNITS = (*_CYCLES_PER_VOXEL, "cycles_per_fov", *_PHYSICAL_PER_MM)
_NEVER_ASSUMED = {"per_mm": "cycles per mm", "rad_per_mm": "radians per mm", "unit_edge": "scaled to reach 1"}
"""The units that must be named, each with its description.

With the usual voxels of about 1 mm, a normalised or radian trajectory that stops short would pass for the first two.
A normalised one under a header that states half of its matrix would pass for the third.
"""
_INFERRED_UNITS = tuple(units for units in _UNITS if units not in _NEVER_ASSUMED)
_LIKELY_REACH = 0.3, 2.0
"""If no unit fits, the error proposes those in which k_max / k_edge lies in this range. It only shapes the advice."""
_IMPOSED_REACH = 0.1, 2.0
"""A unit that the user names is refused unless k_max / k_edge lies in this range.

It is a judgement that admits a matrix much larger than the trajectory needs, and catches a unit that is far out.
"""
_EXACT_MISFIT = 0.01
"""A misfit this small is taken to be no coincidence. It is a judgement, far below the 15% that still fits."""
_MISFIT_MARGIN = 0.01
"""A less usual scaling must lower the misfit by this much to displace the usual one, so rounding cannot decide."""


@dataclass(frozen=True)
class Scaling:
    """One interpretation of a trajectory's numbers: a unit, and the grid to which it refers."""

    units: str
    axes: str
    """How a relative unit treats the three axes.

    With `separate`, each axis has its own edge at 0.5 (or π). With `common`, all share the scale of the finest voxel,
    and with `common_matrix` that of the axis with the most voxels.
    """
    basis: Grid
    """The grid to which a relative unit refers."""
    grid: Grid
    """The grid whose k-space the trajectory should fill."""
    fits: bool = True
    """False if the settings impose this scaling although the trajectory does not end at the edge."""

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
        """Whether the unit is absolute, such as 1/m. A fit in such a unit confirms the header's voxel size."""
        return self.units in _PHYSICAL_PER_MM

    def agrees_with(self, other: "Scaling") -> bool:
        """Whether the two give the same k-space positions within 0.2%, which is a fifth of a voxel in a hundred."""
        return bool(np.allclose(self.per_mm, other.per_mm, rtol=2e-3, atol=0))


def imaging_scaling(reach: Reach, grid: Grid, options: UnitOptions) -> Scaling:
    """Return the scaling in which the imaging trajectory fits `grid`, or the one that the settings impose.

    Raises InputError, which names the setting that would decide, if none fits or several fit with different results.
    """
    if not reach.axes.any():
        raise InputError("The imaging readouts' trajectory is all zero. Give it with --set trajectory_file=FILE.")
    families = {
        units: [Scaling(units, axes, grid, grid) for axes in _axes_choices(units, options)]
        for units in (_INFERRED_UNITS if options.trajectory_units == AUTO else [options.trajectory_units])
    }
    fitting = [scaling for family in families.values() if (scaling := _first_that_fits(family, reach))]
    if fitting and (rival := rival_of(reach, fitting[0], options)) and _misfit(reach, rival) <= _EXACT_MISFIT:
        fitting.append(rival)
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


def rival_of(reach: Reach, inferred: Scaling, options: UnitOptions) -> Scaling | None:
    """Return a unit that is never assumed but fits, with another result, where the `inferred` one fits only loosely."""
    if options.trajectory_units != AUTO or _misfit(reach, inferred) <= _EXACT_MISFIT:
        return None
    return next((each for each in _unassumed_fits(reach, inferred.grid) if not inferred.agrees_with(each)), None)


def _unassumed_fits(reach: Reach, grid: Grid) -> list[Scaling]:
    """Return those of the units that are never assumed which fit, the best first."""
    scalings = sorted((Scaling(units, "separate", grid, grid) for units in _NEVER_ASSUMED), key=partial(_misfit, reach))
    return [each for each in scalings if _misfit(reach, each) <= SHORTFALL]


def _misfit(reach: Reach, scaling: Scaling) -> float:
    return reach.misfit(scaling.per_mm, scaling.grid)


def inav_scaling(reach: Reach, imaging: Scaling, own: Grid | None, claimed: bool, options: UnitOptions) -> Scaling:
    """Return the iNAV's scaling, which has the imaging's unit but may refer to either's matrix.

    `own` is the grid that the header or the settings give the iNAV, if any. `claimed` says that it is certain, and not
    a guess. Without a grid that fits, the iNAV gets the imaging's field of view at the resolution that it reaches.
    Raises InputError if a setting must decide.
    """
    choice = options.inav_trajectory_scale
    if own is not None:
        scales = {
            "own": [Scaling(imaging.units, axes, own, own) for axes in _axes_choices(imaging.units, options)],
            "imaging": [replace(imaging, grid=own, fits=True)],
        }
        scales["own"].sort(key=lambda scaling: scaling.axes != imaging.axes)
        family = scales.get(choice) or [scales["own"][0], *scales["imaging"], *scales["own"][1:]]
        if best := _first_that_fits(family, reach):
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
    """Return the values of `Scaling.axes` to try for this unit, with the most usual first."""
    if units not in _CYCLES_PER_VOXEL or options.trajectory_axes == "separate":
        return ("separate",)
    return ("separate",) * (options.trajectory_axes == AUTO) + ("common", "common_matrix")


def _first_that_fits(family: list[Scaling], reach: Reach) -> Scaling | None:
    """Return the first scaling whose misfit is within `_MISFIT_MARGIN` of the least, or None if none fits."""
    misfits = [_misfit(reach, scaling) for scaling in family]
    limit = min(min(misfits) + _MISFIT_MARGIN, SHORTFALL)
    return next((scaling for scaling, misfit in zip(family, misfits, strict=True) if misfit <= limit), None)


def _imposed(scaling: Scaling, reach: Reach, setting: str) -> Scaling:
    """Accept a scaling that `setting` names although it does not fit. Raises InputError if it is far out."""
    fraction = reach.fractions(scaling.per_mm, scaling.grid).max()
    if not _IMPOSED_REACH[0] <= fraction <= _IMPOSED_REACH[1]:
        raise InputError(
            f"Read as {scaling.units}, a trajectory reaches {fraction:.3g} times the edge of its encoded space. "
            f"Correct {setting}, or the header's grid with {GRID_REMEDY}."
        )
    return replace(scaling, fits=False)


def _no_unit_message(reach: Reach, grid: Grid) -> str:
    if fits := [each.units for each in _unassumed_fits(reach, grid)]:
        described = " or as ".join(_NEVER_ASSUMED[units] for units in fits)
        return (
            f"The trajectory reaches {reach}, which fits the header only as {described}, "
            f"and that is never assumed. Confirm it with --set trajectory_units={' or '.join(fits)}, or correct the "
            f"header with {GRID_REMEDY}."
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
    """Return a sentence that proposes the two units that come nearest the edge, with the resolution of each."""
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
    """Return a grid with the imaging's field of view, at the resolution that the iNAV's `reach` gives."""
    grid = imaging.grid
    fractions = reach.axes * 2 * imaging.per_mm * grid.voxel_mm
    radii = reach.radii(imaging.per_mm, grid)
    if radii.max() > 2:
        raise InputError("The iNAV trajectory reaches far beyond the imaging's. Give both in the same unit.")
    if radii.min() > (1 - OVERSHOOT) * radii.max():
        fractions[:] = radii.max()  # A ball's few readouts need not point along the axes.
    sizes = (max(math.ceil(fraction * n - 0.01), 4) for fraction, n in zip(fractions, grid.shape, strict=True))
    return Grid(tuple(size if n > 1 else 1 for size, n in zip(sizes, grid.shape, strict=True)), grid.fov_mm)
