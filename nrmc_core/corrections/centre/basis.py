"""A Karhunen-Loeve basis for the centre of k-space: the functions of k that an object within some support can give."""

from functools import cache

import numpy as np
from scipy import sparse

from nrmc_core.arrays import ComplexArray, Mask, RealArray

SMALLEST_VARIANCE = 3e-8
"""A function with a smaller share of the signal's variance is left out. This is about the precision of float32."""
REACH = 0.95
"""The distance from the centre, in fields of view, from which signal may still come. It is a judgement that takes in
the arms."""
OUTSIDE_POWER = 0.02
"""The expected power of a voxel beyond the field of view, against one within. It is a judgement."""


class Basis:
    """Real functions of k, ordered by the variance that they are expected to have, and scaled by its root.

    They are the principal components of the Hartley transform of an object whose voxels are independent.
    """

    def __init__(self, positions: RealArray, power: RealArray, radius_cells: float) -> None:
        """`positions` [voxel, 3] are in fields of view, as `lattice` orders them. `power` is each one's variance."""
        self.positions, self.radius_cells = positions.astype(np.float32), radius_cells
        roots = np.sqrt(2 * power / power.sum())
        waves = self.waves(lattice(0.35, radius_cells + 0.2, np.ptp(positions, axis=0) > 0)) * roots
        # Even and odd functions do not mix, and two halves take a quarter of the time.
        halves = (_principal(waves / np.sqrt(len(waves)), parity) for parity in (1, -1))
        variances, functions = (np.concatenate(each) for each in zip(*halves, strict=True))
        order = np.argsort(-variances)
        self._variances, self._mixing = variances[order], (roots * functions[order]).T.astype(np.float32, order="C")

    def count(self, size: float) -> int:
        """Return the number of functions that a regressor needs whose `size` is this share of the signal's."""
        return int((self._variances * size**2 > SMALLEST_VARIANCE).sum())

    def waves(self, cells: RealArray) -> RealArray:
        """Return Hartley's kernel [sample, voxel] at `cells` [sample, 3], which are in cycles per field of view."""
        angles = (2 * np.pi * cells).astype(np.float32) @ self.positions.T + np.float32(np.pi / 4)
        return np.sin(angles, out=angles)

    def values(self, waves: RealArray) -> RealArray:
        """Return the functions' values [sample, function] at the samples of these `waves`."""
        return waves @ self._mixing

    def weighted(self, waves: RealArray, coefficients: ComplexArray, fields: RealArray) -> ComplexArray:
        """Return the signal [sample, field, coil] of an object [function, coil] times `fields` [voxel, field]."""
        even, odd = (fields + fields[::-1])[..., None] / 2, (fields - fields[::-1])[..., None] / 2
        by_voxel = (self._mixing @ coefficients)[:, None]
        floats = np.ascontiguousarray(even * by_voxel + 1j * (odd * by_voxel)[::-1], np.complex64).view(np.float32)
        return (waves @ floats.reshape(len(fields), -1)).view(np.complex64).reshape(len(waves), fields.shape[1], -1)


def _principal(waves: RealArray, parity: int) -> tuple[RealArray, RealArray]:
    """Return the variances and the principal components [function, voxel] of the even or odd part of `waves`."""
    points, voxels = (_mirror_pairs(count, parity) for count in waves.shape)
    folded = points @ waves @ voxels.T
    wide = folded.shape[0] < folded.shape[1]
    variances, vectors = np.linalg.eigh(folded @ folded.T if wide else folded.T @ folded)
    variances, vectors = variances[variances > SMALLEST_VARIANCE], vectors.T[variances > SMALLEST_VARIANCE]
    return variances, (vectors @ folded / np.sqrt(variances)[:, None] if wide else vectors) @ voxels


def _mirror_pairs(count: int, parity: int) -> sparse.csr_array:
    """Return orthonormal rows, each the sum or the difference of a point and its mirror image."""
    identity = sparse.csr_array(sparse.identity(count))
    pairs = (identity + parity * identity[::-1])[: (count + (parity > 0)) // 2]
    return sparse.csr_array(pairs / np.sqrt(pairs.power(2).sum(axis=1)).reshape(-1, 1))


@cache
def any_object(spanned: tuple[bool, ...], radius_cells: float) -> Basis:
    """Return the basis for an object of which nothing is known. `spanned` tells which axes the scan resolves."""
    positions = lattice(1 / (2.6 * radius_cells), REACH, np.array(spanned))
    return Basis(positions, np.where((abs(positions) <= 0.52).all(axis=1), 1, OUTSIDE_POWER), radius_cells)


def lattice(step: float, radius: float, spanned: Mask) -> RealArray:
    """Return the points [point, 3] of a cubic lattice within a ball, in an order whose reverse is its negative."""
    line = step * np.arange(-int(radius / step), int(radius / step) + 1)
    points = np.stack(np.meshgrid(*(line if each else [0.0] for each in spanned), indexing="ij"), -1).reshape(-1, 3)
    return points[np.linalg.norm(points, axis=1) <= radius]
