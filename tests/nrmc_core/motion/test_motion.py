import numpy as np
import pytest
from references import random_trajectory, relative_error

from nrmc_core import Grid, InputError, Readouts, Settings
from nrmc_core.data.result import HeartRegion
from nrmc_core.encoding.state import State
from nrmc_core.motion.binning import centres, cluster, respiratory_bins
from nrmc_core.motion.demons import demons
from nrmc_core.motion.heart import check_heart_options, heart_region
from nrmc_core.motion.inav.translation import TranslationFit
from nrmc_core.motion.jacobian import jacobian_determinant
from nrmc_core.motion.model import MotionModel
from nrmc_core.operators import Nufft, Warp
from nrmc_core.operators.resample import resample_smooth

GRID = Grid((25, 48, 40), (150.0, 192.0, 200.0))  # voxels of 6, 4 and 5 mm
AXES = np.meshgrid(*GRID.axes_mm(), indexing="ij", sparse=True)


def ball(centre_mm, radius_mm):
    distance = np.sqrt(sum((axis - at) ** 2 for axis, at in zip(AXES, centre_mm, strict=True)))
    return (0.5 - 0.5 * np.tanh((distance - radius_mm) / 5)).astype(np.float32)


def heart(centre_mm):
    return ball(centre_mm, 22) + 0.7 * ball(np.add(centre_mm, (5, 10, -20)), 12)


@pytest.mark.parametrize("shift", [(1.3, -2.1, 0.7), (-17.0, 6.5, 4.0)])
def test_a_known_shift_is_found_and_undone_on_unequal_voxels(shift):
    found = TranslationFit(heart((0, 0, 0)), GRID, HeartRegion((0, 0, 0), 50)).shift_mm(1.2 * heart(shift))
    np.testing.assert_allclose(found, shift, atol=0.05)

    trajectory = random_trajectory(500, 3) / 3
    still, moved = (Nufft(GRID.shape, trajectory).forward(heart(at))[None] for at in ((0, 0, 0), shift))
    readouts = Readouts(moved, (trajectory / GRID.voxel_mm).astype(np.float32), np.array([500]))
    assert relative_error(readouts.moved_back(found).data, still) < 0.02


def test_the_heart_is_found_off_centre_beside_brighter_still_tissue():
    centre = np.array([15, -35, 45])
    still = 1.2 * ball((-10, 45, -55), 26) + 2 * (abs(AXES[1] - 88) < 5)
    images = [still + heart(np.add(centre, (depth, 0, 0))) for depth in np.linspace(-5, 5, 12)]
    assert np.linalg.norm(heart_region(images, GRID, Settings()).centre_mm - centre) < 10


def test_the_heart_can_be_given():
    assert heart_region([], GRID, Settings(heart_centre_mm=(1, 2, 3))).centre_mm == (3, 2, 1)
    with pytest.raises(InputError, match=r"at least 12\.0"):
        check_heart_options(GRID, Settings(heart_radius_mm=5))
    with pytest.raises(InputError, match="outside"):
        check_heart_options(GRID, Settings(heart_centre_mm=(0, 0, 90)))


@pytest.mark.parametrize("direction", [1, -1])
def test_the_reference_is_end_expiration_even_when_a_tiny_bin_is_tighter(direction):
    rng = np.random.default_rng(0)
    depths = np.concatenate([rng.normal(0, 0.6, 50), rng.normal(5, 0.8, 20), rng.normal(10, 1, 20), [18, 18.01, 18.02]])
    bins = respiratory_bins(np.outer(direction * depths, (1, 0.3, 0.1)), 4)
    assert (bins[:50] == 0).all()
    assert bins[-1] == bins.max()


def test_demons_gives_a_pull_field_in_mm():
    fixed, moving = heart((4, -3, 2)), heart((0, 0, 0))
    field = demons(fixed, moving, np.zeros((3, *GRID.shape), np.float32), GRID.fov_mm, [(10, 30), (4, 10)])
    warped = Warp(field / GRID.voxel_mm[:, None, None, None]).forward(moving)
    assert relative_error(warped, fixed) < 0.1 * relative_error(moving, fixed)


def test_a_nearly_empty_bin_is_merged_with_its_neighbour():
    depths = np.concatenate([np.linspace(0, 1, 50), np.linspace(5, 6, 20), np.linspace(10, 11, 20), [17, 17.5, 18]])
    shifts = np.outer(depths, (1, 0.3, 0.1))
    assert np.bincount(respiratory_bins(shifts, 4)).tolist() == [50, 20, 20, 3]
    assert np.bincount(respiratory_bins(shifts, 4, merge=True)).tolist() == [50, 20, 23]


def test_a_field_of_one_voxel_is_a_shift_that_keeps_volume():
    assert jacobian_determinant(np.full((3, 1, 1, 1), 5, np.float32), Grid((1, 1, 1), GRID.fov_mm)).min() == 1


def test_a_folding_model_is_smoothed_only_where_it_folds():
    nodes = GRID.coarsened(10)
    modes = np.full((1, 4, *nodes.shape), 3, np.float32)
    modes[0, 0, 7, 4, 4] = 30
    model, states = MotionModel(np.ones((1, 1), np.float32), nodes, modes), [State(np.array([0]), np.zeros((1, 3)))]
    assert jacobian_determinant(modes[0, :3], nodes).min() < 0
    unfolded = model.unfolded(states).modes
    assert jacobian_determinant(resample_smooth(unfolded[0, :3], GRID.shape), GRID).min() > 0
    np.testing.assert_allclose(unfolded[..., 12:, 12:], 3, atol=1e-3)


def test_clusters_that_start_empty_are_not_lost():
    """The start is spread evenly, and nothing lies between these two groups."""
    points = np.random.default_rng(0).normal(0, 0.3, (40, 3)) + np.outer(np.arange(40) % 2, [20, 0, 0])
    labels = cluster(points, 6)
    assert set(labels) == set(range(6))
    np.testing.assert_array_equal(np.linalg.norm(points[:, None] - centres(points, labels), axis=2).argmin(1), labels)
