"""The thorax at end-expiration, with bright blood and suppressed fat."""

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.simulation.anatomy import WALL_MM, Anatomy
from nrmc_core.simulation.canvas import Canvas

BLOOD, DISC, LIVER, MYOCARDIUM, MUSCLE, BONE, FAT, LUNG = 1.0, 0.55, 0.42, 0.33, 0.3, 0.12, 0.08, 0.03
"""Each tissue's signal, relative to blood. The values are chosen to resemble a T2-prepared, fat-saturated image."""

FINENESS = 3.2
"""Canvas voxels per image voxel. It is about twice the encoder's 1.5, but no multiple of it, so that interpolation
blurs all poses alike.
"""
MARGIN_MM = 20.0
"""The tissue beyond each end of the field of view, which breathing can bring into it. It exceeds a typical breath's
travel.
"""

# Centre and radii in units of the heart's radii, and signal.
_CHAMBERS = (
    ((-0.02, 0.22, 0.26), (0.52, 0.44, 0.56), BLOOD),  # left ventricle
    ((-0.08, -0.58, 0.04), (0.56, 0.25, 0.54), 0.85 * BLOOD),  # right ventricle
    ((0.22, 0.36, -0.56), (0.38, 0.34, 0.23), BLOOD),  # left atrium
    ((-0.2, -0.2, -0.66), (0.44, 0.3, 0.21), 0.85 * BLOOD),  # right atrium
    ((-0.25, 0.42, 0.3), (0.12, 0.12, 0.2), MYOCARDIUM),  # papillary muscles
    ((0.25, 0.36, 0.36), (0.11, 0.11, 0.2), MYOCARDIUM),
)


def paint_thorax(
    grid: Grid, anatomy: Anatomy, random: np.random.Generator, fat: float = FAT, skin_fat_mm: float = 3.0
) -> Canvas:
    """Paint the thorax, finely enough to be read at displaced positions for a scan on `grid`."""
    fov_mm = np.add(grid.fov_mm, (2 * MARGIN_MM, 0, 0))
    shape = np.ceil(FINENESS * fov_mm / grid.voxel_mm).astype(int)
    canvas = Canvas(Grid(tuple(shape), tuple(fov_mm)), LUNG)
    _paint_lung_vessels(canvas, anatomy, random)
    _paint_liver(canvas, anatomy, random)
    _paint_chest_wall(canvas, anatomy, random)
    below_skin_mm = anatomy.below_skin_mm(*canvas.mesh_mm[1:])
    canvas.paint(below_skin_mm - skin_fat_mm, fat)
    canvas.paint(below_skin_mm, 0.0)
    canvas.ellipsoid(anatomy.heart_centre_mm, anatomy.pericardium_radii_mm, fat, anatomy.heart_axes)
    _paint_heart(canvas, anatomy)
    # Keeps what the scanner's grid cannot hold from folding into the sampled part of k-space.
    canvas.blur(0.27 * grid.voxel_mm)
    return canvas


def _paint_lung_vessels(canvas: Canvas, anatomy: Anatomy, random: np.random.Generator) -> None:
    for side in (-1, 1):
        hilum_mm = np.array([18.0, 22.0, side * 0.38 * anatomy.body_radii_mm[1]])
        for _ in range(7):
            heading = random.normal((0, 0, 0.8 * side), (0.9, 0.9, 0.4))
            _paint_branches(canvas, hilum_mm, heading, 0.9 * anatomy.coronary_radius_mm, 3, random)


def _paint_branches(
    canvas: Canvas,
    start_mm: RealArray,
    heading: RealArray,
    radius_mm: float,
    generations: int,
    random: np.random.Generator,
) -> None:
    heading = heading / np.linalg.norm(heading)
    end_mm = start_mm + heading * random.uniform(16, 28)
    canvas.tube([start_mm, end_mm], radius_mm, 0.65 * BLOOD)
    for _ in range(2 if generations > 1 else 0):
        _paint_branches(canvas, end_mm, heading + random.normal(0, 0.45, 3), 0.72 * radius_mm, generations - 1, random)


def _paint_liver(canvas: Canvas, anatomy: Anatomy, random: np.random.Generator) -> None:
    depth_mm, width_mm = anatomy.body_radii_mm
    dome_mm = anatomy.heart_centre_mm[0] - random.uniform(16, 24)
    centre_mm = np.array([dome_mm - 65, 0, -0.4 * width_mm])
    canvas.ellipsoid(centre_mm, (65, 0.85 * depth_mm, 0.62 * width_mm), LIVER)
    canvas.ellipsoid((dome_mm - 62, 22, 0.52 * width_mm), (44, 42, 36), 1.2 * LIVER)  # spleen
    for _ in range(6):
        root_mm = centre_mm + np.array([48, 10, 8])
        canvas.tube([root_mm, centre_mm + random.uniform((5, -45, -40), (25, 45, 30))], 2.5, 0.8 * BLOOD)


def _paint_chest_wall(canvas: Canvas, anatomy: Anatomy, random: np.random.Generator) -> None:
    slice_mm, phase_mm, read_mm = canvas.mesh_mm
    below_skin_mm = anatomy.below_skin_mm(phase_mm, read_mm)
    canvas.paint(below_skin_mm - WALL_MM, MUSCLE)

    spacing_mm = random.uniform(24, 29)
    level_mm = slice_mm + random.uniform(0, spacing_mm)
    from_rib_level_mm = (level_mm - 0.25 * phase_mm) % spacing_mm - spacing_mm / 2
    canvas.paint(np.sqrt((0.7 * from_rib_level_mm) ** 2 + (below_skin_mm - 0.65 * WALL_MM) ** 2) - 3.8, BONE)
    discs = np.exp(-(((level_mm % spacing_mm - spacing_mm / 2) / 3) ** 2))
    canvas.paint(anatomy.from_spine_mm(phase_mm, read_mm), 1.5 * BONE + (DISC - 1.5 * BONE) * discs)
    canvas.paint(np.hypot(phase_mm - anatomy.spine_phase_mm + 12, read_mm - 27) - 10, 0.9 * BLOOD)  # descending aorta


def _paint_heart(canvas: Canvas, anatomy: Anatomy) -> None:
    axes, radii_mm = anatomy.heart_axes, anatomy.heart_radii_mm
    canvas.ellipsoid(anatomy.heart_centre_mm, radii_mm, MYOCARDIUM, axes)
    for centre, radii, value in _CHAMBERS:
        canvas.ellipsoid(anatomy.in_heart(centre), radii * radii_mm, value, axes)
    ascending_aorta = [(0.3, 0.0, -0.15), (0.8, -0.05, -0.42), (1.5, -0.05, -0.6), (2.6, 0.3, -0.65)]
    canvas.tube(anatomy.in_heart(ascending_aorta), 0.28 * radii_mm[0], BLOOD)
    for centreline_mm in anatomy.coronaries_mm:
        canvas.tube(centreline_mm, anatomy.coronary_radius_mm, BLOOD)
