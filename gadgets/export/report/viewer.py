"""The volumes, packed for the page's script to slice."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.export.report.anatomy import Plane, Upright
from gadgets.series import Series, Volume
from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Breathing
from nrmc_core.data.scan import Grid
from nrmc_core.operators.resample import resample

MOST_VOXELS = 7_000_000
"""A larger volume is shown at a lower resolution, so that the page stays near 10 MB."""
WHITE = 127
"""The grey level that is shown as white. Each further bit would hold mostly noise, and add 2 MB to the page."""
_NAMES = {"none": "Uncorrected", "translation": "Translation", "nonrigid": "Nonrigid"}


@dataclass(frozen=True)
class Layer:
    """One of the volumes between which the reader can switch."""

    name: str
    packed: str
    """Base64 of the deflated differences, modulo 256, between successive grey levels of the upright volume."""
    is_preview: bool


@dataclass(frozen=True)
class Viewer:
    layers: list[Layer]
    """The final volume is the last."""
    planes: list[Plane]
    geometry: dict[str, object]
    """The shape, voxel size, first slices and white level that the page's script needs, in upright order."""
    reduced: bool


def viewer(final: Volume, volumes: Sequence[Volume], upright: Upright) -> Viewer:
    """Pack the volumes with less motion correction and then the final one, scaled to be equally bright."""
    shrink = min((MOST_VOXELS / final.magnitude.size) ** (1 / 3), 1)
    grid = Grid(tuple(max(int(n * shrink), 1) for n in final.grid.shape), final.grid.fov_mm)
    white = white_level(final.magnitude)
    # A solve that stops early is dimmer, which would distract from the difference in sharpness.
    whites = [(each, white * _gain(each, final)) for each in _less_corrected(final, volumes)]
    layers = [_layer(volume, level, grid, upright) for volume, level in [*whites, (final, white)]]
    geometry: dict[str, object] = {
        "shape": upright.image(np.broadcast_to(0, grid.shape)).shape,
        "voxelMm": upright.voxel_mm(grid).tolist(),
        "start": upright.nearest(centre_of_interest_mm(final.result.breathing), grid),
        "white": WHITE,
    }
    return Viewer(layers, upright.planes(grid), geometry, shrink < 1)


def centre_of_interest_mm(breathing: Breathing | None) -> RealArray:
    """Return the centre [3] of the heart if it is known, and otherwise that of the grid."""
    return np.array(breathing.heart.centre_mm) if breathing and breathing.heart else np.zeros(3)


def white_level(magnitude: RealArray) -> float:
    """Return the magnitude to show as white. It is a little above the brightest blood, which so keeps its texture."""
    some = magnitude.ravel()[:: 1 + magnitude.size // 500_000]
    return 1.1 * float(np.percentile(some, 99.9) or magnitude.max() or 1)


def _less_corrected(final: Volume, volumes: Sequence[Volume]) -> list[Volume]:
    """Return the uncorrected and the best translation-corrected volume, if they exist and differ from `final`."""
    made = {volume.series: volume for volume in volumes}
    found = [made[Series.UNCORRECTED]] if Series.UNCORRECTED in made and final.result.motion != "none" else []
    if final.result.motion == "nonrigid":
        found += [made[each] for each in (Series.TRANSLATION, Series.PREVIEW, Series.COMPARISON) if each in made][:1]
    return found


def _gain(volume: Volume, final: Volume) -> float:
    """Return the ratio of the `volume`'s brightness to the `final` one's, in the voxels where that is bright."""
    bright = final.magnitude >= final.magnitude.mean()
    ours, theirs = (float(each.magnitude.sum(where=bright)) for each in (volume, final))
    return ours / theirs if ours and theirs else 1.0


def _layer(volume: Volume, white: float, grid: Grid, upright: Upright) -> Layer:
    image = resample(volume.magnitude, grid.shape) * np.float32(WHITE / white)
    levels = upright.image(np.rint(np.clip(image, 0, 255)).astype(np.uint8)).ravel()
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)  # Searching noise for repeats is slow, and finds none.
    packed = deflate.compress(np.diff(levels, prepend=np.uint8(0)).tobytes()) + deflate.flush()
    is_preview = volume.series in (Series.PREVIEW, Series.COMPARISON)
    name = _NAMES[volume.result.motion] + " (quick preview)" * is_preview
    return Layer(name, base64.b64encode(packed).decode("ascii"), is_preview)
