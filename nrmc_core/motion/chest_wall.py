"""Which way the breath goes in: the chest wall then moves outward, whatever the signs of the axes.

A trace alone cannot tell, since a subject may pause at either end of the breath.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid

MOST_IMAGES = 100
"""So many beats are enough, and bound the time."""
SKIN = 0.2
"""Along a line from outside, the body begins at this share of its bright tissue. It is a judgement, above aliasing."""
WINDOW = np.arange(-2, 3)
"""The voxels about that point in which the skin's edge is followed."""
MOST_ALONG_BREATH = 0.7
"""An axis whose cosine with the organs' motion is larger does not cross the wall, but runs along it."""
LEAST_LIFT = 0.05
"""The wall must move by this share of the heart's travel. People have a few tenths, and a wall at rest gives 0.02."""
LEAST_CORRELATION = 0.5
"""The wall must also follow the heart from beat to beat. It is a judgement that lets the chest lead or lag."""


class ChestWall(NamedTuple):
    """Both are unit vectors [3]."""

    outward: RealArray
    """Toward the side of the body that moves most."""
    inhaling: RealArray
    """The way that the heart goes while that side moves out."""


def find_chest_wall(images: Sequence[RealArray], grid: Grid, shifts_mm: RealArray, axis: RealArray) -> ChestWall | None:
    """Follow the skin in `images` [beat, slice, phase, read] against the heart's `shifts_mm` [beat, 3] along `axis`.

    Returns None if no side of the body clearly moves with the heart, as when the wall is outside the field of view.
    """
    stride = len(images) // MOST_IMAGES + 1
    stack, depths_mm = np.array(images[::stride], np.float32), shifts_mm[::stride] @ axis
    depths_mm -= depths_mm.mean()
    lift, wall = LEAST_LIFT, None
    for across in np.flatnonzero(abs(axis) < MOST_ALONG_BREATH).tolist():
        for side in (-1, 1):
            # Along the last axis, each line then runs from outside into the body.
            lifts_mm = grid.voxel_mm[across] * _outward_voxels(np.moveaxis(stack, 1 + across, -1)[..., ::-side])
            if not (lifts_mm.any() and depths_mm.any()):
                continue
            slope = depths_mm @ lifts_mm / (depths_mm @ depths_mm)
            if abs(slope) > lift and abs(np.corrcoef(depths_mm, lifts_mm)[0, 1]) > LEAST_CORRELATION:
                lift, wall = abs(slope), ChestWall(side * np.eye(3)[across], np.sign(slope) * axis)
    return wall


def _outward_voxels(stack: RealArray) -> RealArray:
    """Return [beat] how far the first edge along the last axis lies out from its mean place, over all lines.

    Each line's change is fitted as `shift * slope + gain * mean`. The gain takes up tissue that merely slides past.
    """
    lines = stack.reshape(len(stack), -1, stack.shape[-1])
    mean = lines.mean(axis=0)
    is_body = mean > SKIN * np.percentile(mean, 99)
    places = is_body.argmax(axis=1)[:, None] + WINDOW
    rows = np.flatnonzero((places[:, 0] >= 0) & (places[:, -1] < lines.shape[-1]))[:, None]
    if not len(rows):
        return np.zeros(len(stack))
    places = places[rows[:, 0]]
    edge, slope = mean[rows, places], np.gradient(mean, axis=1)[rows, places]
    slope -= edge * ((slope * edge).sum(axis=1) / (edge * edge).sum(axis=1))[:, None]
    shifts: RealArray = np.einsum("blv,lv->b", lines[:, rows, places] - edge, slope) / (np.square(slope).sum() or 1)
    return shifts
