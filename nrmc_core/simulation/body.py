"""The subject in the scanner: what the coils receive in one pose, and the image that they should give."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.simulation import relaxation
from nrmc_core.simulation.anatomy import Anatomy
from nrmc_core.simulation.arms import arm_samples
from nrmc_core.simulation.canvas import Canvas, open_mesh_mm
from nrmc_core.simulation.deformation import displacement_mm
from nrmc_core.simulation.encoding import Encoder
from nrmc_core.simulation.hardware import CoilArray, excitation, shim_hz
from nrmc_core.simulation.parameters import Protocol, Scanner
from nrmc_core.simulation.playout import Block
from nrmc_core.simulation.thorax import paint_thorax
from nrmc_core.simulation.trajectories import STACKS

BRIGHT_SKIN_FAT_MM = 7.0
"""The thickness of the subcutaneous fat in a scan where fat has a signal of its own."""
LARGEST_PHASE_ERROR = 0.01
"""The largest error of interpolating `exp(-2 pi i f t)` in time, for the B0 field's largest offset f. It is a
judgement: a smaller one takes more nodes, each of which costs a NUFFT of every coil.
"""

BlockRow = tuple[Block, int]
"""A block, and the index of one beat's readouts in it."""


class _Species(NamedTuple):
    canvas: Canvas
    signal: Callable[[Block, Block, Scanner], ComplexArray]
    is_fat: bool


class Body:
    """The signal equation `y_c(t) = sum_r S_c(r) m(r) exp(-2 pi i (k(t).r + f(r) t))` of one subject.

    The magnetisation m of water and of fat deforms with the pose. The coil maps S, the slab and the B0 field f stay
    with the scanner.
    """

    def __init__(
        self, protocol: Protocol, anatomy: Anatomy, scanner: Scanner, imaging: Block,
        shapes: np.random.Generator, hardware: np.random.Generator,
    ) -> None:  # fmt: skip
        grid, self._is_stack = protocol.grid, protocol.trajectory in STACKS
        self._anatomy, self._scanner, self._imaging = anatomy, scanner, imaging
        self._species = _species(grid, anatomy, scanner, shapes)
        self._encoder = Encoder(grid)
        self._mesh_mm = open_mesh_mm(self._encoder.fine_grid)
        self._slab = excitation(self._encoder.fine_grid, hardware)
        self._coils = CoilArray(anatomy, protocol.coils, hardware)
        self._maps = self._coils.maps(self._mesh_mm)
        self._shim_hz = shim_hz(self._mesh_mm, anatomy, scanner.shim_hz, hardware) if scanner.shim_hz else None

    def samples(self, pose_mm: RealArray, rows: Sequence[BlockRow]) -> list[ComplexArray]:
        """Return the k-space [coil, sample] of the thorax in one pose, for each of the `rows`.

        Off-resonance is by time segmentation: the signal is computed at a few instants, and interpolated between them.
        """
        trajectory, parts = self._trajectory(rows), self._magnetisations(pose_mm)
        if self._shim_hz is None:
            return self._summed_by_row([self._encoder.samples(part, self._maps, trajectory) for part in parts], rows)
        times_s = np.concatenate([np.tile(block.sample_times_s, len(block.start_times_s)) for block, _ in rows])
        nodes_s = _time_nodes_s(float(abs(self._shim_hz).max()), times_s.max())
        shares = BarycentricInterpolator(nodes_s, np.eye(len(nodes_s)))(times_s).T.astype(np.float32)
        data = [np.zeros((len(self._maps), len(times_s)), np.complex64) for _ in parts]
        for node_s, share in zip(nodes_s.tolist(), shares, strict=True):
            dephasing = relaxation.precession(self._shim_hz, node_s)
            for total, part in zip(data, parts, strict=True):
                total += share * self._encoder.samples(part * dephasing, self._maps, trajectory)
        return self._summed_by_row(data, rows)

    def arm_samples(self, rows: Sequence[BlockRow]) -> list[ComplexArray]:
        """Return the k-space [coil, sample] of the arms, which do not move, for each of the `rows`."""
        grid, trajectory = self._encoder.grid, self._trajectory(rows)
        return self._summed_by_row(
            [arm_samples(grid, self._coils, trajectory, each.is_fat) for each in self._species], rows
        )

    def perfect_image(self, pose_mm: RealArray) -> RealArray:
        """Return the float32 magnitude of a still, noiseless scan in one pose.

        Fat has its mean strength, and the blur that its own frequency gives it.
        """
        shading = np.sqrt(sum(np.abs(coil_map) ** 2 for coil_map in self._maps))
        imaging, scanner = self._imaging, self._scanner
        spanned = self._encoder.grid.voxel_mm * (not self._is_stack, 1, 1)
        radii = np.linalg.norm(2 * imaging.stated[0, -1] * spanned, axis=1)
        outward, strength = slice(radii.argmin(), None), relaxation.fat_strength(imaging, imaging, scanner).mean()

        def fat_response(radius: RealArray) -> ComplexArray:
            times_s = np.interp(radius, radii[outward], imaging.sample_times_s[outward])
            return strength * relaxation.precession(scanner.fat_hz, times_s)

        images = [
            self._encoder.perfect_image(shading * part, fat_response if each.is_fat else None, self._is_stack)
            for each, part in zip(self._species, self._magnetisations(pose_mm), strict=True)
        ]
        return np.abs(np.sum(images, axis=0)).astype(np.float32)

    def _magnetisations(self, pose_mm: RealArray) -> list[ComplexArray]:
        moved_mm = displacement_mm(self._anatomy, pose_mm.tolist(), self._mesh_mm)
        positions_mm = [axis - moved for axis, moved in zip(self._mesh_mm, moved_mm, strict=True)]
        return [self._slab * each.canvas.read(positions_mm) for each in self._species]

    @staticmethod
    def _trajectory(rows: Sequence[BlockRow]) -> RealArray:
        return np.concatenate([block.played[row].reshape(-1, 3) for block, row in rows])

    def _summed_by_row(self, by_species: list[ComplexArray], rows: Sequence[BlockRow]) -> list[ComplexArray]:
        """Sum water and fat, each with its strength and phase at each sample, and split the sum into the rows."""
        signals = [[each.signal(block, self._imaging, self._scanner) for block, _ in rows] for each in self._species]
        first, *others = (
            data * np.concatenate(signal, axis=None, dtype=np.complex64)
            for data, signal in zip(by_species, signals, strict=True)
        )
        return np.split(sum(others, first), np.cumsum([part.size for part in signals[0]])[:-1], axis=1)


def _species(grid: Grid, anatomy: Anatomy, scanner: Scanner, random: np.random.Generator) -> list[_Species]:
    if not scanner.fat:
        return [_Species(paint_thorax(grid, anatomy, random), relaxation.water_signal, False)]
    water, fat = (paint_thorax(grid, anatomy, deepcopy(random), level, BRIGHT_SKIN_FAT_MM) for level in (0, 1))
    fat.values -= water.values
    return [_Species(water, relaxation.water_signal, False), _Species(fat, relaxation.fat_signal, True)]


def _time_nodes_s(largest_hz: float, length_s: float) -> RealArray:
    """Return the fewest Chebyshev nodes [node] over a readout whose error bound is within `LARGEST_PHASE_ERROR`."""
    radians, count = np.pi * largest_hz * length_s, 2
    while 2 * (radians / 2) ** count / math.factorial(count) > LARGEST_PHASE_ERROR:
        count += 1
    return length_s / 2 * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count))
