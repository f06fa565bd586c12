"""What the sampling and the density weights make of the noise, and how much of k-space they cover."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.state import State
from nrmc_core.solvers.shrinkage import Noise

MOST_SAMPLES = 50_000
"""So many samples are drawn at random to stand for all. A mean over them errs by about half a percent."""
OUTERMOST_SHARE = 0.1
"""The share of the samples, at the edge of k-space, that is taken for noise. It is a judgement."""


class Sampling(NamedTuple):
    """The statistics of the sampling pattern, from which the threshold and the stopping rule follow."""

    noise: Noise
    """The spectrum and the variance of the noise in the back-projected data."""
    coverage: float
    """The sampled share of the ellipsoid that the trajectory spans."""
    sparseness: float
    """The Nyquist cells that a typical sample stands for: `sum(w^2) / sum(w)` for density weights w in cells."""

    @staticmethod
    def of(data: ImagingData, states: Sequence[State]) -> "Sampling":
        beats = [beat for state in states for beat in state.beats.tolist()]
        share = min(MOST_SAMPLES / max(sum(len(data.weights[beat]) for beat in beats), 1), 1)
        random, points, weights = np.random.default_rng(0), [], []
        for beat in beats:
            count = len(data.weights[beat])
            drawn = random.integers(count, size=math.ceil(share * count)) if share < 1 and count else slice(None)
            points.append(data.readouts[beat].trajectory_per_mm[drawn])
            weights.append(data.weights[beat][drawn].astype(float))
        cycles = np.concatenate(points) * np.where(np.equal(data.grid.shape, 1), 0, data.grid.voxel_mm)
        volumes = np.concatenate(weights)
        precise = (data.weights[beat].astype(float) for beat in beats)
        total, squares = np.sum([(each.sum(), each @ each) for each in precise], axis=0).tolist()

        levels = [part.noise_std for part in map(data.readouts.__getitem__, beats) if part.noise_std is not None]
        variance = squares * float(np.mean(np.square(levels))) if len(levels) == len(beats) else None
        reach = abs(cycles).max(axis=0)
        spanned = reach > 0
        inside = np.square(cycles[:, spanned] / reach[spanned]).sum(axis=1) <= 1
        ellipsoid = (1, 2, np.pi, 4 * np.pi / 3)[spanned.sum()] * reach[spanned].prod()
        return Sampling(
            Noise(cycles, volumes**2 / (volumes @ volumes), variance),
            coverage=float(total * volumes[inside].sum() / volumes.sum() / ellipsoid),
            sparseness=squares / total * math.prod(data.grid.shape),
        )


def detail_beyond(data: ImagingData, voxels_mm: Sequence[float]) -> list[float]:
    """For each of `voxels_mm`, return the energy of the signal that is finer, over that of the image's noise."""
    stride = data.sample_count // (8 * MOST_SAMPLES) | 1
    parts = [(part.trajectory_per_mm, part.data.T, data.weights[beat]) for beat, part in data.readouts.items()]
    per_mm, values, weights = (np.concatenate([part[::stride] for part in each]) for each in zip(*parts, strict=True))
    powers, weights = (abs(values) ** 2).sum(axis=1), weights.astype(float)
    radii_per_mm = np.linalg.norm(per_mm[:, np.greater(data.grid.shape, 1)], axis=1)
    noise = float(powers[radii_per_mm >= np.quantile(radii_per_mm, 1 - OUTERMOST_SHARE)].mean())
    in_image = noise / values.shape[1] * float(weights @ weights) * math.prod(data.grid.shape)
    energies = (float((powers - noise) @ (weights * (radii_per_mm * voxel_mm > 0.5))) for voxel_mm in voxels_mm)
    return [energy / in_image if in_image else math.inf for energy in energies]
