"""The heart's sub-voxel translation between two iNAVs, by Gauss-Newton on band-limited interpolation."""

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.result import HeartRegion
from nrmc_core.data.scan import Grid
from nrmc_core.motion.heart import soft_ball
from nrmc_core.operators.separable import apply_along_axes

BLURS_MM = (8.0, 2.0)
"""The standard deviations of the Gaussian blur in the coarse and the fine search. Both are judgements. The first must
be of the order of a breath's travel, which sets the range of capture. The second keeps the edges that give the
precision, and damps noise.
"""


class TranslationFit:
    """Fits the shift d in `image(r + d) = gain * reference(r) + offset`, by weighted least squares over the heart.

    Each step linearises the reference instead of the image, as the inverse compositional form of Lucas-Kanade does, so
    one pseudo-inverse serves all steps and all beats. Images are [slice, phase, read] on `grid`.
    """

    def __init__(self, reference: RealArray, grid: Grid, heart: HeartRegion, trust: RealArray | float = 1.0) -> None:
        """`trust` holds further weights for the voxels of the region, in the shape that `window` returns."""
        self._frequencies = [np.fft.rfftfreq(n, size) for n, size in zip(grid.shape, grid.voxel_mm, strict=True)]
        axes = grid.axes_mm()
        near = [
            abs(axis - at) <= heart.radius_mm + size
            for axis, at, size in zip(axes, heart.centre_mm, grid.voxel_mm, strict=True)
        ]
        # For each axis, the real DFT of a whole line, and its inverse at the voxels near the heart.
        self._dfts, self._inverse_dfts = [], []
        for axis, keep, frequencies in zip(axes, near, self._frequencies, strict=True):
            waves, index = np.exp(2j * np.pi * np.outer(axis, frequencies)), np.arange(len(frequencies))
            self._inverse_dfts.append(waves[keep] * np.where((index == 0) | (2 * index == len(axis)), 1, 2))
            self._dfts.append(waves.conj().T / len(axis))
        ball = soft_ball(heart, [axis[keep] for axis, keep in zip(axes, near, strict=True)])
        self.weights = (ball * trust).astype(np.float32)
        self._levels = [(blur, self._linearised(reference, blur)) for blur in BLURS_MM]

    def window(
        self, image: RealArray, shift_mm: RealArray, blur_mm: float = BLURS_MM[-1], slope_axis: int | None = None
    ) -> RealArray:
        """Return the box about the heart of the blurred `image` at r + shift, or its derivative along `slope_axis`.

        The shift, the blur and the derivative are factors in k-space, which make one small matrix for each axis.
        """
        matrices = []
        for axis, frequencies in enumerate(self._frequencies):
            response = np.exp(2j * np.pi * frequencies * shift_mm[axis] - 2 * (np.pi * frequencies * blur_mm) ** 2)
            response = response * (2j * np.pi * frequencies if axis == slope_axis else 1)
            matrices.append(((self._inverse_dfts[axis] * response) @ self._dfts[axis]).real.astype(np.float32))
        return apply_along_axes(matrices, image.astype(np.float32, copy=False))

    def shift_mm(self, image: RealArray, start_mm: RealArray | None = None) -> RealArray:
        """Return the heart's shift [3] in `image` from the reference. A given `start_mm` skips the coarse search."""
        shift = np.zeros(3) if start_mm is None else np.array(start_mm)
        levels = self._levels if start_mm is None else self._levels[-1:]
        for blur, pseudo_inverse in levels:
            for _ in range(20):
                gain, _, *slopes = pseudo_inverse @ self.window(image, shift, blur).ravel()
                if not gain > 0:  # nothing like the reference
                    return shift
                step = np.clip(np.divide(slopes, -gain), -2 * blur, 2 * blur)
                shift += step
                if abs(step).max() < 0.003 * blur:
                    break
        return shift

    def _linearised(self, reference: RealArray, blur_mm: float) -> RealArray:
        """The matrix that takes a window to its least-squares gain, offset and slopes."""
        columns = [self.window(reference, np.zeros(3), blur_mm, axis).ravel() for axis in (None, 0, 1, 2)]
        design = np.stack([columns[0], np.full_like(columns[0], columns[0].mean()), *columns[1:]]).astype(float)
        weighted = design * self.weights.ravel()
        return (np.linalg.pinv(weighted @ design.T) @ weighted).astype(np.float32)
