"""Which axis each column of a trajectory follows, and in which direction. The data cannot show either."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gadgets.mrd.geometry import Placement, directions_of, finite_vector
from gadgets.mrd.header import Header
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Readouts
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import AxisOptions

_AXES = "slice", "phase", "read"
_USUAL = "read,phase,slice"


@dataclass(frozen=True)
class ColumnAxes:
    places: tuple[int, ...]
    """For each of three columns, its place in (slice, phase, read)."""
    signs: RealArray
    """[3] float32, ordered (slice, phase, read)."""

    @staticmethod
    def of(options: AxisOptions) -> "ColumnAxes":
        text = options.trajectory_columns.lower().replace(" ", "")
        words = (_USUAL if text in ("", AUTO) else text).split(",")
        words += ["slice"] * (len(words) == 2)
        names = [re.sub("^[+-]", "", word) for word in words]
        if sorted(names) != sorted(_AXES):
            raise InputError(
                f"Setting trajectory_columns cannot be {options.trajectory_columns!r:.60}: give auto, or read, phase "
                "and slice in the order of the columns, each perhaps with a minus, as in phase,-read,slice."
            )
        signs = np.array([-1 if f"-{axis}" in words else 1 for axis in _AXES], np.float32)
        return ColumnAxes(tuple(map(_AXES.index, names)), -signs if options.reverse_kspace else signs)


class Alignment:
    """Brings one role's readouts to the signal model's signs, and to the centre of the imaging's field of view."""

    def __init__(self, head: Any, imaging: Placement, options: AxisOptions) -> None:
        """`head` is the role's first. Raises InputError for an iNAV that is turned against the imaging."""
        directions, centred_on_mm = directions_of(head), finite_vector(head["position"])
        if directions is None:  # A navigator's geometry is often left blank.
            centred_on_mm = imaging.position_mm
        elif not np.allclose(directions[::-1], imaging.axes, atol=0.02):
            raise InputError(
                "The iNAV's direction vectors differ from the imaging's. Give both in the same orientation, "
                "or use --motion none."
            )
        if options.shift_to_centre:
            centred_on_mm = (0.0, 0.0, 0.0)
        self._offset_mm = imaging.axes @ np.subtract(imaging.position_mm, centred_on_mm)
        self._signs = ColumnAxes.of(options).signs

    def apply(self, readouts: Readouts) -> Readouts:
        if (self._signs < 0).any():
            readouts = replace(readouts, trajectory_per_mm=readouts.trajectory_per_mm * self._signs)
        return readouts.moved_back(self._offset_mm) if self._offset_mm.any() else readouts


def are_stated(options: AxisOptions) -> bool:
    """Whether the site has stated its axes, which it can do only once it has checked them."""
    return options.reverse_kspace or options.trajectory_columns.lower() not in ("", AUTO)


def warn_of_unchecked_geometry(header: Header, options: AxisOptions, journal: Journal) -> None:
    """Signs and centring depend on the sequence as well as on the scanner, so the maker's name does not give them."""
    has_table_offset = any(header.table_offset_mm)
    if (header.vendor or has_table_offset) and not are_stated(options):
        journal.warn(
            Code.SIGNS_UNCHECKED,
            f"{header.vendor or 'These'} data may have the opposite k-space sign, which would mirror the image, or may "
            "still be centred on the isocentre. "
            + "The sign of the table's offset is unconfirmed too. "
            * has_table_offset
            + "Check this once on a phantom that lies off centre. Give shift_to_centre=true if its image is displaced. "
            "Then give reverse_kspace=true if it is mirrored along every axis, or trajectory_columns: "
            f"{_USUAL} if it is right, with a minus before each axis that is mirrored.",
        )
