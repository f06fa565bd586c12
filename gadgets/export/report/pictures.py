"""Still pictures through the heart: the tracked region, the fields, and the bins before and after registration."""

import base64
import io
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image
from scipy import ndimage

from gadgets.export.report.anatomy import Plane, Upright
from gadgets.export.report.viewer import centre_of_interest_mm, white_level
from gadgets.series import Volume
from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.data.scan import Grid
from nrmc_core.motion.binning import centres

ARROWS_ACROSS = 18
FAINTEST_TISSUE = 0.15
"""Voxels under this fraction of white get no arrows, since no data decide the field in the air. It is a judgement."""


@dataclass(frozen=True)
class Picture:
    """One slice and the marks that are drawn over it. Lengths are in mm, with x to the right and y downward."""

    plane: Plane
    png: str
    """The slice as a PNG file, in base64."""
    box: tuple[float, ...]
    """The slice's left edge, top edge, width and height."""
    circle: tuple[float, ...] = ()
    """The x, y and radius of the tracked region, if it is shown."""
    arrows: list[list[float]] = field(default_factory=list)
    """For each arrow, the x and y of its tail and then of its head."""


@dataclass(frozen=True)
class Overlay:
    """One bin in one plane: its displacements, and its overlay on end-expiration before and after alignment."""

    motion: Picture
    before: Picture
    after: Picture


def heart_pictures(breathing: Breathing, final: Volume, upright: Upright) -> list[Picture]:
    """Circle the tracked region, if there is one, on the mean end-expiration iNAV or else on the image."""
    if not (heart := breathing.heart):
        return []
    grid, background = final.grid, final.magnitude
    if breathing.inav_grid and breathing.mean_inavs is not None and not breathing.self_navigated:
        grid, background = breathing.inav_grid, breathing.mean_inavs[0]
    centre_mm, index = upright.vectors(heart.centre_mm), upright.nearest(heart.centre_mm, grid)
    image = upright.image(background) / white_level(background)
    return [
        replace(
            _picture(np.moveaxis(image, plane.cut, 0)[index[plane.cut]], plane, grid, upright),
            circle=(centre_mm[plane.columns], centre_mm[plane.rows], heart.radius_mm),
        )
        for plane in upright.planes(grid)
    ]


def overlays(breathing: Breathing, registration: Registration | None, upright: Upright) -> dict[int, list[Overlay]]:
    """Compare each respiratory bin with end-expiration in up to two planes, starting with the deepest breath.

    Without a `registration`, the pictures show the mean iNAVs and their translations.
    """
    registration = registration or _translations(breathing)
    if registration is None:
        return {}
    index = upright.nearest(centre_of_interest_mm(breathing), registration.grid)
    planes = upright.planes(registration.grid)[:2]
    return {
        bin: [_overlay(registration, bin, plane, index[plane.cut], upright) for plane in planes]
        for bin in range(len(registration.fields_mm) - 1, 0, -1)
    }


def _translations(breathing: Breathing) -> Registration | None:
    """Express each bin's mean translation as a uniform backward displacement field, if there are mean iNAVs."""
    if breathing.inav_grid is None or breathing.mean_inavs is None:
        return None
    backward_mm = -centres(breathing.shifts_mm, breathing.bins)
    fields_mm = np.broadcast_to(backward_mm[..., None, None, None], (*backward_mm.shape, *breathing.inav_grid.shape))
    return Registration(breathing.inav_grid, fields_mm, breathing.mean_inavs)


def _overlay(registration: Registration, bin: int, plane: Plane, index: int, upright: Upright) -> Overlay:
    grid, reference = registration.grid, registration.self_inavs[0]

    def cut(image: RealArray) -> RealArray:
        return upright.image(image)[(slice(None),) * plane.cut + (index,)]

    field_mm = np.stack([cut(component) for component in registration.fields_mm[bin]], axis=-1)
    voxels = np.stack([cut(np.broadcast_to(axis, grid.shape)) for axis in np.indices(grid.shape, sparse=True)], axis=-1)
    sources = np.moveaxis(voxels + field_mm / grid.voxel_mm, -1, 0)
    moved = ndimage.map_coordinates(reference, sources, order=1, mode="nearest")
    green = cut(registration.self_inavs[bin]) / white_level(registration.self_inavs[bin])
    white = white_level(reference)
    before, after = (
        _picture(np.stack([purple, green, purple], axis=-1), plane, grid, upright)
        for purple in (cut(reference) / white, moved / white)
    )

    # The tissue at r in this bin lay at r + field(r) at end-expiration.
    heads_mm = upright.vectors((voxels - np.array(grid.shape) // 2) * grid.voxel_mm)[..., [plane.columns, plane.rows]]
    tails_mm = heads_mm + upright.vectors(field_mm)[..., [plane.columns, plane.rows]]
    spacing = max(before.box[2:]) / ARROWS_ACROSS / upright.voxel_mm(grid)[[plane.rows, plane.columns]]
    some = tuple(slice(step // 2, None, step) for step in np.maximum(np.rint(spacing).astype(int), 1))
    shown = (green > FAINTEST_TISSUE) & (np.linalg.norm(heads_mm - tails_mm, axis=-1) > 0.5)
    arrows = np.concatenate([tails_mm, heads_mm], axis=-1)[some][shown[some]].round(1).tolist()
    return Overlay(replace(_picture(0.7 * green, plane, grid, upright), arrows=arrows), before, after)


def _picture(pixels: RealArray, plane: Plane, grid: Grid, upright: Upright) -> Picture:
    """Make a picture of `pixels`, which are [row, column] or [row, column, RGB], and white at 1."""
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * np.clip(pixels, 0, 1)).astype(np.uint8)).save(file, "PNG")
    axes_mm, voxel_mm, sides = upright.axes_mm(grid), upright.voxel_mm(grid), (plane.columns, plane.rows)
    corner_mm = (axes_mm[axis][0] - voxel_mm[axis] / 2 for axis in sides)
    size_mm = (len(axes_mm[axis]) * voxel_mm[axis] for axis in sides)
    box = tuple(round(float(length), 3) for length in (*corner_mm, *size_mm))
    return Picture(plane, base64.b64encode(file.getvalue()).decode("ascii"), box)
