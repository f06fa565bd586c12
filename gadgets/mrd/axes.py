"""Which axis each column of a trajectory follows, and in which direction. The data cannot show either."""

import re
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import Header
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.options import AUTO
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


def warn_of_vendor_signs(header: Header, options: AxisOptions, journal: Journal) -> None:
    """Signs depend on the sequence as well as on the scanner, so the vendor's name does not give them."""
    if header.vendor and not options.reverse_kspace and options.trajectory_columns.lower() in ("", AUTO):
        journal.warn(
            "signs_unchecked",
            f"{header.vendor} data may have the opposite k-space sign, which would mirror the image. Check it once on "
            "a phantom. Then give reverse_kspace=true if it is mirrored along every axis, or trajectory_columns: "
            f"{_USUAL} if it is right, with a minus before each axis that is mirrored.",
        )
