"""What an image fails to predict of readouts that it has not seen, set against their noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.sampling import Sampling
from nrmc_core.encoding.state import State
from nrmc_core.motion.registration import coarse_options
from nrmc_core.quality.cross_validation import HELD_OUT_EVERY, Split
from nrmc_core.runtime import backend
from nrmc_core.settings import SolveOptions

VOXEL_MM = 7.0
"""The finest voxel of the verdict. It is a judgement: coarse enough to be quick, and fine enough to show breathing."""
FEWEST_VOXELS = 12
"""The fewest voxels along the longest axis. It is a judgement of the coarsest image that still shows a body."""
SPARSEST = 0.3
"""The most Nyquist cells that a sample may stand for. Where samples lie further apart, none can be predicted from the
others. It is a judgement of threefold oversampling."""
LEAST_NEIGHBOURED = 0.5
"""At least this share of the held-out samples needs a fitted one in its own cell. Samples may be dense only along each
readout, as on the rings of a spiral, and one readout then says nothing of another."""
SHELLS = 4
"""The shells of k-space in which the residual is reported: the centre, the edge, and two between them."""
NOISE_FACTOR = 1.5
"""The residual that noise alone gives, over the noise's own variance. The prediction brings some noise too, which
`SPARSEST` keeps under a half."""
OUTERMOST_SHARE = 0.05
"""The share of each beat's samples, at the edge of k-space, that bounds the noise. It is a judgement."""
BY_BEAT, BY_COIL, BY_RADIUS = range(3)
"""The axes of `Residuals`."""


@dataclass(frozen=True)
class Residuals:
    """Density-weighted sums of squares over the held-out samples. The first three are [beat, real coil, shell]."""

    errors: RealArray
    energies: RealArray
    noise: RealArray
    edge_share: float
    """The amplitude at the edge of k-space, as a share of that of these samples."""
    grid: Grid
    image: ComplexArray
    """The image that the other readouts gave."""

    def unexplained(self, by: int | None = None) -> RealArray:
        """Return `sqrt((errors - NOISE_FACTOR noise) / energies)`, in all or along the axis `by`."""
        others = tuple(axis for axis in range(3) if axis != by)
        excess, energies = (self.errors - NOISE_FACTOR * self.noise).sum(others), self.energies.sum(others)
        shares: RealArray = np.sqrt(excess.clip(0) / energies.clip(1e-30))
        return shares

    @property
    def noise_share(self) -> float:
        """The noise's share of the data's amplitude."""
        return float(np.sqrt(self.noise.sum() / self.energies.sum()))


def held_out_residuals(problem: Problem, states: Sequence[State], unmixing: ComplexArray) -> Residuals | None:
    """Predict held-out readouts near the centre of k-space from the others, with the motion of these `states`.

    `unmixing` is [real coil, virtual coil]. Returns None if no part of k-space is sampled densely enough to tell.
    """
    # Of a few spiral arms, none can be spared.
    readouts = sum(len(part.lengths) for part in problem.data.readouts.values())
    if readouts < HELD_OUT_EVERY or (centre := _dense_centre(problem, states)) is None:
        return None
    split = Split.of(centre, float(centre.grid.voxel_mm.min()))
    if _neighboured_share(split) < LEAST_NEIGHBOURED:
        return None
    image, residual, data = split.prediction(states, coarse_options(SolveOptions()))
    parts = [split.held_out.data.samples(state) for state in states]
    radii = np.concatenate([np.linalg.norm(each.readouts.cycles_per_voxel(each.grid), axis=1) for each in parts])
    beats, weights = np.concatenate([each.beats for each in parts]), np.concatenate([each.weights for each in parts])
    cells: IntArray = beats * SHELLS + np.minimum(2 * SHELLS * radii, SHELLS - 1).astype(int)

    def summed(squares: RealArray) -> RealArray:
        sums = np.array([np.bincount(cells, each, (beats.max() + 1) * SHELLS) for each in squares], float)
        return sums.reshape(len(sums), -1, SHELLS).swapaxes(0, 1)

    if not len(beats) or not backend.dot(data, data):
        return None
    # Each real coil counts as much as it does in the whitened data.
    unmixing = unmixing / np.linalg.norm(unmixing, axis=1, keepdims=True).clip(1e-30)
    errors, energies = (summed(abs(unmixing @ backend.to_host(each)) ** 2) for each in (residual, data))
    # The edge of k-space sets a bound to the noise, and stands in where none was measured.
    variances = at_edge = _power_at_edge(problem.data, unmixing)
    if (stated := parts[0].readouts.noise_std) is not None:
        variances = np.minimum(at_edge, abs(unmixing) ** 2 @ stated**2)
    edge_share = float(np.sqrt(at_edge.sum() * weights.sum() / energies.sum()))
    noise = summed(np.outer(variances, weights))
    return Residuals(errors, energies, noise, edge_share, split.fitted.grid, backend.to_host(image))


def _dense_centre(problem: Problem, states: Sequence[State]) -> Problem | None:
    """Return the finest coarse problem whose samples can predict each other, or None."""
    voxel_mm, coarsest_mm = VOXEL_MM, max(problem.grid.fov_mm) / FEWEST_VOXELS
    voxel_mm = max(min(voxel_mm, coarsest_mm / 2), float(problem.grid.voxel_mm.min()))
    while voxel_mm <= coarsest_mm:
        problem = problem.coarsened(voxel_mm)
        if not any(len(problem.data.weights[beat]) for state in states for beat in state.beats.tolist()):
            return None
        if Sampling.of(problem.data, states).sparseness <= SPARSEST:
            return problem
        voxel_mm = min(1.25 * voxel_mm, coarsest_mm) if voxel_mm < coarsest_mm else np.inf
    return None


def _neighboured_share(split: Split) -> float:
    """Return the share of the held-out weight that lies in Nyquist cells which the fitted readouts sample too."""
    grid, held_out = split.fitted.grid, split.held_out.data

    def cells(part: Readouts) -> IntArray:
        return np.ravel_multi_index(tuple(np.rint(part.cycles_per_fov(grid)).astype(int).T), grid.shape, mode="wrap")

    is_sampled = np.zeros(math.prod(grid.shape), bool)
    for part in split.fitted.data.readouts.values():
        is_sampled[cells(part)] = True
    pairs = [(held_out.weights[beat], is_sampled[cells(part)]) for beat, part in held_out.readouts.items()]
    weights, is_neighboured = map(np.concatenate, zip(*pairs, strict=True))
    return float(weights @ is_neighboured / (weights.sum() or 1))


def _power_at_edge(data: ImagingData, unmixing: ComplexArray) -> RealArray:
    """Return the mean power [real coil] of a sample at the edge of k-space."""
    parts = [part for part in data.readouts.values() if part.sample_count]
    outermost = []
    for part in parts[:: len(parts) // 50 + 1]:
        radii = np.linalg.norm(part.cycles_per_voxel(data.grid), axis=1)
        outermost.append(part.data[:, radii >= np.quantile(radii, 1 - OUTERMOST_SHARE)])
    powers: RealArray = np.mean(abs(unmixing @ np.concatenate(outermost, axis=1)) ** 2, axis=1)
    return powers
