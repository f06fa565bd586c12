import numpy as np
import pytest
from scipy.spatial import KDTree

from nrmc_core.scan import Grid
from nrmc_core.sequence.cones import imaging_cones, inav_cones

GRID = Grid((20, 44, 44), (140.0, 264.0, 264.0))


def gaps_in_cells(cones, inner, outer):
    """The distance to the nearest sample from random points in a shell of k-space."""
    random = np.random.default_rng(0)
    points = random.normal(size=(2000, 3))
    points *= random.uniform(inner, outer, (2000, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    return KDTree(cones.reshape(-1, 3) * GRID.fov_mm).query(points * GRID.shape / 2)[0]


def test_cones_fill_the_ball_as_closely_as_a_cartesian_grid():
    cones = imaging_cones(GRID, 40, 18)
    radii = np.linalg.norm(cones * 2 * GRID.voxel_mm, axis=-1)
    assert np.allclose(radii[..., 0], 0)
    assert np.allclose(radii[..., -1], 1)
    assert np.percentile(gaps_in_cells(cones, 0, 0.97), 99) < np.sqrt(3) / 2


def test_undersampling_widens_the_gaps():
    gaps = [gaps_in_cells(imaging_cones(GRID, 40, 18, factor), 0.6, 0.97).mean() for factor in (1, 2, 3)]
    assert gaps[0] < 0.9 * gaps[1] < 0.9 * gaps[2]


def test_each_beat_runs_from_pole_to_pole():
    heights = imaging_cones(GRID, 40, 18, samples=30)[:, :, -1, 0] * 2 * GRID.voxel_mm[0]
    assert np.all(heights.max(axis=1) > 0.98)
    assert np.all(heights.min(axis=1) < -0.98)


@pytest.mark.parametrize(("undersampling", "edge_is_full"), [(1, True), (9, False)])
def test_the_inav_centre_is_always_fully_sampled(undersampling, edge_is_full):
    cones = inav_cones(GRID, undersampling)
    assert np.percentile(gaps_in_cells(cones, 0, 0.3), 99) < np.sqrt(3) / 2
    assert (np.percentile(gaps_in_cells(cones, 0.8, 0.97), 99) < np.sqrt(3) / 2) == edge_is_full
