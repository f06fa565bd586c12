"""What stays with the scanner while tissue moves: coils, the excited slab, the shim and receiver noise."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.simulation.anatomy import Anatomy
from nrmc_core.simulation.canvas import open_mesh_mm

FLAT_SLAB_SHARE = 0.8
"""The share of the field of view's thickness that is fully excited."""


class CoilArray:
    """Two rings of loops about the body, with unit root sum of squares at the heart."""

    def __init__(self, anatomy: Anatomy, coils: int, random: np.random.Generator) -> None:
        depth_mm, width_mm = anatomy.body_radii_mm
        self._loops: list[tuple[RealArray, complex]] = []
        for coil in range(coils):
            angle = 2 * np.pi * (coil + random.uniform(0.3, 0.7)) / coils
            centre_mm = 35 * (-1) ** coil, -(depth_mm + 30) * np.cos(angle), (width_mm + 30) * np.sin(angle)
            self._loops.append((np.array(centre_mm), complex(np.exp(2j * np.pi * random.uniform()))))
        at_heart = (
            _falloff(np.sum((anatomy.heart_centre_mm - centre) ** 2, keepdims=True)).item() for centre, _ in self._loops
        )
        self._at_heart = np.sqrt(sum(each**2 for each in at_heart))

    def maps(self, mesh_mm: list[RealArray]) -> ComplexArray:
        """Return the sensitivities [coil, slice, phase, read] as complex64, on an open mesh of positions."""
        slice_mm, phase_mm, read_mm = mesh_mm
        maps = np.empty((len(self._loops), *(axis.size for axis in mesh_mm)), np.complex64)
        for coil, (centre_mm, phase) in enumerate(self._loops):
            level_mm, *in_plane_mm = centre_mm.tolist()
            across_mm = (read_mm - in_plane_mm[1]) + 1j * (phase_mm - in_plane_mm[0])
            # A loop's field turns with the direction from the loop; softened, so that it stays smooth there too.
            turn = across_mm / np.hypot(np.abs(across_mm), 20) * phase
            maps[coil] = turn * _falloff(np.abs(across_mm) ** 2 + (slice_mm - level_mm) ** 2)
        maps /= self._at_heart
        return maps


def slab_profile(up: RealArray) -> RealArray:
    """Return the slab's flat-topped profile, with raised-cosine edges, where `up` runs from -1 to 1 across it."""
    return np.sin(np.pi / 2 * np.clip((1 - np.abs(up)) / (1 - FLAT_SLAB_SHARE), 0, 1)) ** 2


def shim_hz(mesh_mm: list[RealArray], anatomy: Anatomy, spread_hz: float, random: np.random.Generator) -> RealArray:
    """Return a B0 map [slice, phase, read] that is near zero in the middle of the heart.

    It has a slope, a saddle, and a pocket where the heart meets a lung.
    """
    up, back, left = ((axis - float(at)) / 50 for axis, at in zip(mesh_mm, anatomy.heart_centre_mm, strict=True))
    slope = random.normal(size=3)
    along_up, along_back, along_left = (slope / np.linalg.norm(slope)).tolist()
    pocket = np.exp(-((up + 0.3) ** 2 + (back - 0.8) ** 2 + (left - 0.9) ** 2) / 0.5)
    smooth = 0.4 * (along_up * up + along_back * back + along_left * left) + 0.12 * (back * left - up**2 / 2)
    field_hz: RealArray = spread_hz * (np.tanh(smooth) + 0.6 * pocket)
    return field_hz


def excitation(grid: Grid, random: np.random.Generator) -> ComplexArray:
    """Return the slab's profile times a smooth background phase, as complex64 [slice, phase, read]."""
    up, back, left = (2 * axis / fov for axis, fov in zip(open_mesh_mm(grid), grid.fov_mm, strict=True))
    terms = (up, back, left, back * left, back**2 - left**2, up * left)
    angle = sum(random.uniform(-0.7, 0.7) * term for term in terms)
    return (slab_profile(up) * np.exp(1j * angle)).astype(np.complex64)


class Receiver:
    """Gaussian noise that differs in strength between coils and is correlated among neighbours."""

    def __init__(self, coils: int, deviation: float, random: np.random.Generator) -> None:
        apart = np.abs(np.subtract.outer(np.arange(coils), np.arange(coils)))
        gains = random.uniform(0.8, 1.2, coils) * np.exp(2j * np.pi * random.uniform(size=coils))
        self._mixing = (deviation / np.sqrt(2) * gains[:, None] * np.linalg.cholesky(0.3**apart)).astype(np.complex64)
        self._random = random

    def noise(self, samples: int) -> ComplexArray:
        """Draw complex64 noise [coil, sample]."""
        white = self._random.standard_normal((len(self._mixing), 2 * samples), np.float32)
        return np.einsum("ij,js->is", self._mixing, white.view(np.complex64))


def _falloff(squared_distance_mm2: RealArray) -> RealArray:
    return 1 / (1 + squared_distance_mm2 / 95**2)
