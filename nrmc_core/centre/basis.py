"""The functions of k that an object in or near the field of view can give, close to the centre."""

from functools import cache

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray

RADIUS_CELLS = 2.5
"""A cell is one cycle per field of view."""
REACH = 0.95
"""From the centre, in fields of view: where signal may still come from."""
OUTSIDE_POWER = 0.02
"""Of a voxel beyond the field of view, against one within."""
SMALLEST_VARIANCE = 1e-6
"""A function with less, as a share of the signal's, is left out."""


class Basis:
    """Real functions, ordered by the variance that they are expected to have, and scaled by its root."""

    def __init__(self, spanned: tuple[bool, ...]) -> None:
        """`spanned` tells for each axis whether the scan resolves it."""
        self._positions = _ball(1 / (2.4 * RADIUS_CELLS), REACH, spanned).astype(np.float32)
        power = np.where((abs(self._positions) <= 0.5).all(axis=1), 1, OUTSIDE_POWER)
        roots = np.sqrt(power / power.sum())
        waves = self.waves(_ball(0.35, RADIUS_CELLS + 0.2, spanned)) * roots
        variances, functions = np.linalg.eigh(waves.T @ waves / len(waves))
        kept = np.flatnonzero(variances > SMALLEST_VARIANCE)[::-1]
        self._variances, self._mixing = variances[kept], (roots[:, None] * functions[:, kept]).astype(np.float32)

    def count(self, size: float) -> int:
        """The functions that a term needs whose `size` is this share of the signal's."""
        return int((self._variances * size**2 > SMALLEST_VARIANCE).sum())

    def waves(self, cells: RealArray) -> RealArray:
        """[sample, voxel] Hartley's kernel at `cells` [sample, 3]."""
        angles = (2 * np.pi * cells).astype(np.float32) @ self._positions.T + np.float32(np.pi / 4)
        return np.sin(angles, out=angles)

    def values(self, waves: RealArray) -> RealArray:
        """[sample, function]"""
        return waves @ self._mixing

    def slopes(self, waves: RealArray, coefficients: ComplexArray) -> ComplexArray:
        """[sample, axis, coil] the derivative, per cell, of the sum with these `coefficients` [function, coil]."""
        by_voxel = 2 * np.pi * self._positions[..., None] * (self._mixing @ coefficients)[:, None]
        # The derivative of a voxel's wave is the wave of the voxel opposite.
        floats = np.ascontiguousarray(by_voxel[::-1], np.complex64).view(np.float32).reshape(len(by_voxel), -1)
        return (waves @ floats).view(np.complex64).reshape(len(waves), 3, -1)


@cache
def basis(spanned: tuple[bool, ...]) -> Basis:
    return Basis(spanned)


def _ball(step: float, radius: float, spanned: tuple[bool, ...]) -> RealArray:
    """[point, 3] a lattice, in an order whose reverse is its negative."""
    line = step * np.arange(-int(radius / step), int(radius / step) + 1)
    points = np.stack(np.meshgrid(*(line if each else [0.0] for each in spanned), indexing="ij"), -1).reshape(-1, 3)
    return points[np.linalg.norm(points, axis=1) <= radius]
