"""What stays with the scanner while tissue moves: coils, the excited slab and receiver noise."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.scan import Grid
from nrmc_core.simulation.anatomy import Anatomy
from nrmc_core.simulation.canvas import open_mesh_mm

FLAT_SLAB_SHARE = 0.8
"""The share of the field of view's thickness that is fully excited."""


def coil_maps(grid: Grid, anatomy: Anatomy, coils: int, random: np.random.Generator) -> ComplexArray:
    """[coil, slice, phase, read] complex64: two rings about the body, with unit root sum of squares at the heart."""
    slice_mm, phase_mm, read_mm = open_mesh_mm(grid)
    depth_mm, width_mm = anatomy.body_radii_mm
    maps = np.empty((coils, *grid.shape), np.complex64)
    power_at_heart = 0.0
    for coil in range(coils):
        angle = 2 * np.pi * (coil + random.uniform(0.3, 0.7)) / coils
        centre_mm = np.array([35 * (-1) ** coil, -(depth_mm + 30) * np.cos(angle), (width_mm + 30) * np.sin(angle)])
        level_mm, *in_plane_mm = centre_mm.tolist()
        across_mm = (read_mm - in_plane_mm[1]) + 1j * (phase_mm - in_plane_mm[0])
        # A loop's field turns with the direction from the loop; softened, so that it stays smooth there too.
        turn = across_mm / np.hypot(np.abs(across_mm), 20) * complex(np.exp(2j * np.pi * random.uniform()))
        maps[coil] = turn * _falloff(np.abs(across_mm) ** 2 + (slice_mm - level_mm) ** 2)
        power_at_heart += _falloff(np.sum((anatomy.heart_centre_mm - centre_mm) ** 2)).item() ** 2
    maps /= np.sqrt(power_at_heart)
    return maps


def excitation(grid: Grid, random: np.random.Generator) -> ComplexArray:
    """[slice, phase, read] complex64: the slab's profile times a smooth background phase."""
    up, back, left = (2 * axis / fov for axis, fov in zip(open_mesh_mm(grid), grid.fov_mm, strict=True))
    profile = np.sin(np.pi / 2 * np.clip((1 - np.abs(up)) / (1 - FLAT_SLAB_SHARE), 0, 1)) ** 2
    terms = (up, back, left, back * left, back**2 - left**2, up * left)
    angle = sum(random.uniform(-0.7, 0.7) * term for term in terms)
    return (profile * np.exp(1j * angle)).astype(np.complex64)


class Receiver:
    """Gaussian noise that differs in strength between coils and is correlated among neighbours."""

    def __init__(self, coils: int, deviation: float, random: np.random.Generator) -> None:
        apart = np.abs(np.subtract.outer(np.arange(coils), np.arange(coils)))
        gains = random.uniform(0.8, 1.2, coils) * np.exp(2j * np.pi * random.uniform(size=coils))
        self._mixing = (deviation / np.sqrt(2) * gains[:, None] * np.linalg.cholesky(0.3**apart)).astype(np.complex64)
        self._random = random

    def noise(self, samples: int) -> ComplexArray:
        """[coil, sample] complex64."""
        white = self._random.standard_normal((len(self._mixing), 2 * samples), np.float32)
        return np.einsum("ij,js->is", self._mixing, white.view(np.complex64))


def _falloff(squared_distance_mm2: RealArray) -> RealArray:
    return 1 / (1 + squared_distance_mm2 / 95**2)
