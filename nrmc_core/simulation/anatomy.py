"""Where one subject's body, heart and coronaries lie at end-expiration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.simulation.parameters import Subject

WALL_MM = 15.0
"""The thickness of the chest wall."""
SPINE_RADIUS_MM = 14.0
CENTRELINE_POINTS = 48

# Directions in the heart's frame (up, back, towards the apex) through which each artery passes.
_CORONARY_COURSES = (
    ((1.0, -0.35, -0.1), (0.75, -0.6, 0.3), (0.3, -0.65, 0.7), (-0.3, -0.35, 0.9)),  # left anterior descending
    ((1.0, 0.2, 0.0), (0.7, 0.65, 0.2), (0.1, 0.95, 0.25), (-0.6, 0.7, 0.1)),  # circumflex
    ((0.65, -0.6, -0.5), (0.2, -0.85, -0.5), (-0.4, -0.8, -0.4), (-0.9, -0.2, -0.25)),  # right
)


@dataclass(frozen=True)
class Anatomy:
    """The geometry of one subject. Positions are in mm from the centre of the field of view."""

    body_radii_mm: tuple[float, float]
    """The semi-axes of the body's elliptical cross-section, along phase and read."""
    heart_centre_mm: RealArray
    """[3]"""
    heart_radii_mm: RealArray
    """[3] the semi-axes of the myocardium's outer surface, along `heart_axes`."""
    heart_axes: RealArray
    """[3, 3] the directions up, back and towards the apex, as columns."""
    coronaries_mm: RealArray
    """[artery, point, 3] centrelines."""
    coronary_radius_mm: float
    sliding: bool

    @staticmethod
    def draw(grid: Grid, subject: Subject, random: np.random.Generator) -> "Anatomy":
        """Draw a random body that fits the field of view, with coronaries wide enough to show at its resolution."""
        depth_mm, width_mm = np.multiply(grid.fov_mm[1:], (0.37, 0.455)) * random.uniform(0.96, 1.03, 2)
        centre_mm = np.array(subject.heart_centre_mm, float)
        radii_mm = subject.heart_scale * np.array([38.0, 39.0, 52.0]) * random.uniform(0.94, 1.06, 3)
        axes = Rotation.from_euler("xy", np.array([35, -15]) + random.uniform(-8, 8, 2), degrees=True).as_matrix()
        radius_mm = max(1.8, 0.6 * float(grid.voxel_mm.max()))

        courses = np.array(_CORONARY_COURSES) + random.normal(0, 0.05, np.shape(_CORONARY_COURSES))
        directions = CubicSpline(np.linspace(0, 1, 4), courses, axis=1)(np.linspace(0, 1, CENTRELINE_POINTS))
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        coronaries_mm = centre_mm + (directions * (radii_mm + radius_mm + 2)) @ axes.T
        body_mm = float(depth_mm), float(width_mm)
        return Anatomy(body_mm, centre_mm, radii_mm, axes, coronaries_mm, radius_mm, subject.sliding)

    @property
    def pericardium_radii_mm(self) -> RealArray:
        """[3] the semi-axes of the epicardial fat that holds the coronaries."""
        return self.heart_radii_mm + 2 * self.coronary_radius_mm + 5

    @property
    def spine_phase_mm(self) -> float:
        return self.body_radii_mm[0] - WALL_MM - SPINE_RADIUS_MM + 4

    def in_heart(self, position: ArrayLike) -> RealArray:
        """Convert positions [..., 3] in the heart's frame, in units of its radii, to mm in the field of view."""
        return self.heart_centre_mm + (np.asarray(position) * self.heart_radii_mm) @ self.heart_axes.T

    def below_skin_mm(self, phase_mm: RealArray, read_mm: RealArray) -> RealArray:
        """Roughly the depth below the skin; negative in the air."""
        depth_mm, width_mm = self.body_radii_mm
        return (1 - np.hypot(phase_mm / depth_mm, read_mm / width_mm)) * depth_mm

    def from_spine_mm(self, phase_mm: RealArray, read_mm: RealArray) -> RealArray:
        """Distance from the spine's surface; negative inside it."""
        return np.hypot(phase_mm - self.spine_phase_mm, read_mm) - SPINE_RADIUS_MM
