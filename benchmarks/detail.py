"""What the regulariser does to fine detail, at the paper's resolution and noise: a texture, and a narrowed vessel.

python benchmarks/detail.py [FIGURE.png]
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nrmc_core import Grid, Heartbeat, Readouts, Scan, Settings, reconstruct
from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.simulation.canvas import Canvas
from nrmc_core.simulation.encoding import Encoder
from nrmc_core.simulation.hardware import Receiver
from nrmc_core.simulation.parameters import Protocol
from nrmc_core.simulation.playout import play
from nrmc_core.simulation.thorax import BLOOD, FAT, MYOCARDIUM

VOXEL_MM, NOISE = 1.2, 0.06
"""The noise is as for `Subject`. It gives the image that of the paper-size scan: 3.6% of blood in the magnitude."""
VESSEL_MM, NARROWED_MM = 3.4, 7.0
COILS = 8


class Phantom(NamedTuple):
    scan: Scan
    truth: RealArray
    coil_maps: ComplexArray
    textured: Mask
    vessel_mm: tuple[float, float]
    """Its slice and phase. It runs along read, and is narrowed about 0."""


def phantom(shape: tuple[int, int, int] = (40, 72, 72), contrast: float = 0.15, seed: int = 0) -> Phantom:
    """Muscle whose texture has a standard deviation of `contrast` and is three voxels wide, beside a vessel in fat."""
    grid, random = Grid(shape, tuple(VOXEL_MM * n for n in shape)), np.random.default_rng(seed)
    encoder, radii_mm = Encoder(grid), 0.45 * np.array(grid.fov_mm)
    canvas = Canvas(encoder.fine_grid, 0.0)
    slice_mm, phase_mm, read_mm = canvas.mesh_mm
    canvas.ellipsoid((0, 0, 0), radii_mm, 1.0)
    texture = ndimage.gaussian_filter(random.normal(size=canvas.grid.shape), 1.3 * VOXEL_MM / canvas.grid.voxel_mm)
    canvas.values *= np.where(phase_mm > 0, MYOCARDIUM * (1 + contrast * texture / texture.std()), FAT)
    vessel_mm = 0.4, -0.4 * radii_mm[1]
    radius_mm = VESSEL_MM / 4 * (1 + np.clip(abs(read_mm) - NARROWED_MM / 2, 0, 1))
    beyond_ends_mm = abs(read_mm) - 0.75 * radii_mm[2]
    canvas.paint(
        np.maximum(np.hypot(slice_mm - vessel_mm[0], phase_mm - vessel_mm[1]) - radius_mm, beyond_ends_mm), BLOOD
    )

    body = canvas.values.astype(np.complex64)

    angles = 2 * np.pi * np.arange(COILS) / COILS
    nearness = [(phase_mm * np.sin(at) + read_mm * np.cos(at)) / radii_mm[2] + 0 * slice_mm for at in angles]
    maps = np.exp((0.8 + 0.5j) * np.array(nearness)).astype(np.complex64)
    maps /= np.linalg.norm(maps, axis=0)
    cones = play(Protocol(grid, grid.coarsened(5), 2 * shape[2]))[0].stated
    trajectory = cones.reshape(-1, 3)
    receiver = Receiver(COILS, NOISE * np.sqrt(np.prod(shape) * 6 / np.pi), random)
    data = encoder.samples(body, maps, trajectory) + receiver.noise(len(trajectory))
    readouts = Readouts(data, trajectory, np.full(cones.shape[0] * cones.shape[1], cones.shape[2]))
    z, y, x = np.ix_(*(axis / radius for axis, radius in zip(grid.axes_mm(), radii_mm, strict=True)))
    textured = (z**2 + y**2 + x**2 < 0.8**2) & (y > 0.15)
    scan = Scan(grid, [Heartbeat(0.0, readouts)], noise=receiver.noise(4096))
    return Phantom(scan, abs(encoder.perfect_image(body)), maps, textured, vessel_mm)


def measures(image: RealArray, known: Phantom) -> dict[str, float]:
    """The texture's error and the share of its contrast that is kept, and the lumen's loss of signal."""
    found, true = (volume[known.textured] / volume[known.textured].mean() - 1 for volume in (image, known.truth))
    grid = known.scan.grid

    def lumen(read_mm: RealArray) -> float:
        points_mm = np.column_stack([np.tile(known.vessel_mm, (len(read_mm), 1)), read_mm])
        return float(ndimage.map_coordinates(image, (points_mm / grid.voxel_mm + np.array(grid.shape) // 2).T).mean())

    healthy_mm = np.linspace(NARROWED_MM, 2 * NARROWED_MM, 8)
    return {
        "texture error": float(np.linalg.norm(found - true) / np.linalg.norm(true)),
        "contrast kept": float(found @ true / (true @ true)),
        "lumen's loss": 1 - lumen(np.linspace(-2.5, 2.5, 6)) / lumen(np.r_[-healthy_mm, healthy_mm]),
    }


def images(known: Phantom) -> dict[str, RealArray]:
    default = Settings(motion="none")
    runs = {
        "plain threshold": (known.scan, replace(default.with_plain_threshold(), iterations=8)),
        "default": (known.scan, default),
        "default, no noise readouts": (replace(known.scan, noise=None), default),
    }
    return {"truth": known.truth} | {name: abs(reconstruct(*run).image) for name, run in runs.items()}


def main(figure: Path | None) -> None:
    print("| Texture | Image | Texture error | Contrast kept | Lumen's loss |\n|---|---|---|---|---|")
    for contrast in (0.075, 0.15):
        known = phantom(contrast=contrast)
        found = images(known)
        for name, image in found.items():
            print(f"| {contrast:.1%} | {name} |", *(f"{value:.2f} |" for value in measures(image, known).values()))
    if figure:
        from matplotlib.image import imsave

        imsave(
            figure,
            np.hstack([image[len(image) // 2] for image in found.values()]).repeat(4, 0).repeat(4, 1),
            0,
            0.8,
            "gray",
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
