"""Local estimates of water's frequency and transient decay, from the edges of bright tissue.

Without either, the image is real. To first order, a frequency f and a signal that goes as `1 + slope * order` add `f
Im(x filtered by -2 pi i t(k)) + slope Im(x filtered by order(k))` to the imaginary part, for the real part x. Weighted
least squares fits both in each block.
"""

from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.timing import Timing, filtered

VOXEL_MM = 2.4
"""The voxel at which edges are looked at. It is a judgement, at twice the paper's: finer detail adds little but noise.
"""
BLOCK_MM = 18.0
"""A block's side. It is a judgement: wide enough to hold an edge, and narrow enough for a linear phase."""
FEWEST_VOXELS = 4
"""The fewest voxels along a block's side, which give it about ten for each of its seven unknowns."""
BRIGHTNESS_POWER = 3
"""A voxel's weight is this power of its brightness. It is a judgement that favours blood, which holds no fat."""
CORRELATION = 3.0
"""The errors of neighbouring voxels are alike, which makes a block's so many times as large. It is a rough figure."""


class Estimates(NamedTuple):
    """One quantity in the blocks that show it best, in the order of their precision."""

    places_mm: RealArray
    """[block, 3]"""
    values: RealArray
    errors: RealArray
    """[block] the standard error of each value."""


def frequencies_hz(image: ComplexArray, timing: Timing, most: int) -> Estimates:
    """Estimate water's frequency in at `most` so many blocks."""
    return _fitted(image, timing, 0, most)


def slopes(image: ComplexArray, timing: Timing, most: int) -> Estimates:
    """Estimate the slope of a signal that goes as `1 + slope * order`, in at `most` so many blocks."""
    return _fitted(image, timing, 1, most)


def imaginary_energies(image: ComplexArray, grid: Grid) -> RealArray:
    """Return the energy [block] of the imaginary part."""
    energies: RealArray = np.square(_blocks(image.imag, _sides(grid)), dtype=float).sum(axis=1)
    return energies


def _sides(grid: Grid) -> IntArray:
    sides: IntArray = np.minimum(np.maximum(np.rint(BLOCK_MM / grid.voxel_mm).astype(int), FEWEST_VOXELS), grid.shape)
    return sides


def _fitted(image: ComplexArray, timing: Timing, wanted: int, most: int) -> Estimates:
    """Both are fitted together, in each block. `wanted` is 0 for the frequency, and 1 for the slope."""
    grid, sides = timing.grid, _sides(timing.grid)
    patterns = (filtered(image.real, response).imag for response in (-2j * np.pi * timing.times_s, timing.order))
    real, imaginary, *columns = (_blocks(each, sides) for each in (image.real, image.imag, *patterns))
    # The phase that the coil maps left is taken to be linear within a block.
    offsets = (np.indices(sides.tolist()).reshape(3, -1) / sides[:, None] - 0.5).astype(np.float32)
    design = np.stack([*columns, real, *(real * offset for offset in offsets), np.ones_like(real)], 1, dtype=float)
    weights = np.clip(real / real.max(axis=1, keepdims=True).clip(1e-9), 0, 1) ** BRIGHTNESS_POWER
    weighted = design * weights[:, None]
    gram = weighted @ design.swapaxes(1, 2)
    inverse = np.linalg.inv(gram + np.diag(1e-6 * gram.mean(axis=0).diagonal() + 1e-30))
    found = inverse @ (weighted @ imaginary[..., None])
    misfits = (weights * (imaginary - (found * design).sum(axis=1)) ** 2).sum(axis=1)
    freedom = weights.sum(axis=1) - design.shape[1]
    errors = CORRELATION * np.sqrt(misfits / freedom.clip(1e-9) * inverse[:, wanted, wanted])
    best = np.flatnonzero(freedom > 1)[np.argsort(errors[freedom > 1])[:most]]
    mesh_mm = np.meshgrid(*grid.axes_mm(), indexing="ij")
    places_mm = np.column_stack([_blocks(axis, sides)[best].mean(axis=1) for axis in mesh_mm])
    return Estimates(places_mm, found[best, wanted, 0], errors[best])


def _blocks(volume: RealArray, sides: IntArray) -> RealArray:
    """Cut the middle of a `volume` into whole blocks with these `sides`, as [block, voxel]."""
    counts, spare = np.divmod(volume.shape, sides)
    middle = volume[tuple(map(slice, spare // 2, spare // 2 + counts * sides))]
    split = middle.reshape(np.column_stack([counts, sides]).ravel())
    return split.transpose(0, 2, 4, 1, 3, 5).reshape(-1, sides.prod())
