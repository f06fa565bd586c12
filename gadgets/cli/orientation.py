"""Find the order and signs of a trajectory's axes from the image of a phantom whose position is known.

There are 48 candidates: 6 orders times 8 sets of signs. If the phantom is off centre by a different distance along each
axis, every candidate puts it at another place in the image.
"""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gadgets.mrd.geometry import Placement
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError

_SUGGESTED_MM = 25, 55, 85
"""Offsets that set any two candidates at least 42 mm apart: swapping 25 and 55 moves the phantom by 30 * sqrt(2)."""
_AXES = "read", "phase", "slice"
_LEAST_APART_MM = 28.0
"""The least distance between the places at which two candidates would show the phantom.

With `_LARGEST_MISS_FRACTION` it allows a miss of 11 mm, just over the 1 cm to which the user is asked to place it.
"""
_LARGEST_MISS_FRACTION = 0.4
"""The phantom may miss its expected place by this fraction of that distance. Under 0.5, only one candidate can fit."""
_OUTLINE_LEVEL = 0.2
"""The fraction of the phantom's brightness at which its outline is drawn.

It is a judgement: above the background, and low enough that the coils' shading does not move the outline.
"""


class Orientation(NamedTuple):
    columns: str
    """The value for the setting `trajectory_columns`."""
    found_mm: RealArray
    expected_mm: RealArray
    """The phantom's centre as (read, phase, slice): as found with that setting, and as expected from its position."""


def find_orientation(image: RealArray, grid: Grid, placement: Placement, phantom_lps_mm: RealArray) -> Orientation:
    """Return the candidate that puts the phantom of `image` [slice, phase, read] at its position `phantom_lps_mm`.

    The image must have been made with `trajectory_columns=read,phase,slice`. Raises InputError unless exactly one fits.
    """
    centre_lps_mm = np.add(placement.position_mm, placement.table_offset_mm)
    expected_mm = placement.axes[::-1] @ (phantom_lps_mm - centre_lps_mm)
    readings = [(order, np.array(signs)) for order in permutations(range(3)) for signs in product((1, -1), repeat=3)]
    # Where the phantom would show, along x, y and z, under each.
    shown_mm = np.array([signs * expected_mm[list(order)] for order, signs in readings])
    apart_mm = np.linalg.norm(shown_mm[1:] - shown_mm[0], axis=1).min()
    if apart_mm < _LEAST_APART_MM:
        raise InputError(
            f"The phantom lies {_text(expected_mm)} mm from the centre of the field of view, which cannot tell the "
            f"axes apart. Move that centre by three unlike distances, such as {_text(_SUGGESTED_MM)} mm, and scan "
            "again; or give the phantom's own place with --phantom-mm."
        )
    seen_mm = _centre_mm(image, grid)
    misses_mm = np.linalg.norm(shown_mm - seen_mm, axis=1)
    if np.linalg.norm(seen_mm) < _LARGEST_MISS_FRACTION * apart_mm:
        raise InputError(
            "The phantom lies at the image's centre, so this scanner does not move the received field of view, as GE's "
            "do not. Give --set shift_to_centre=true with all of its scans. To find the axes, leave the slab at the "
            "isocentre, move the phantom instead, and give its place with --phantom-mm."
        )
    if misses_mm.min() > _LARGEST_MISS_FRACTION * apart_mm:
        raise InputError(
            f"The phantom should lie {_text(expected_mm)} mm from the image's centre, and lies at {_text(seen_mm)}, "
            "which no order or signs explain. Check its place, and give that with --phantom-mm."
        )
    order, signs = readings[misses_mm.argmin()]
    columns = ",".join(f"{'-' * int(sign < 0)}{_AXES[axis]}" for axis, sign in zip(order, signs, strict=True))
    return Orientation(columns, (signs * seen_mm)[np.argsort(order)], expected_mm)


def _centre_mm(image: RealArray, grid: Grid) -> RealArray:
    """Return the centroid (read, phase, slice) of the largest object's filled outline, from the image's centre."""
    smooth = ndimage.gaussian_filter(image, 0.7)
    brightness = np.median(smooth[smooth > smooth.max() / 3]) if smooth.any() else np.inf
    objects, count = ndimage.label(smooth > _OUTLINE_LEVEL * brightness)
    body = ndimage.binary_fill_holes(objects == 1 + np.bincount(objects.ravel(), minlength=2)[1:].argmax())
    if not count or any(body.take([0, -1], axis).any() for axis in range(3)):
        raise InputError("The image shows no phantom, or one that touches its edge. Use a 3D scan of a smaller one.")
    return np.array([each[indices].mean() for each, indices in zip(grid.axes_mm(), body.nonzero(), strict=True)])[::-1]


def _text(vector_mm: RealArray | tuple[int, ...]) -> str:
    return ", ".join(str(round(each)) for each in vector_mm)
