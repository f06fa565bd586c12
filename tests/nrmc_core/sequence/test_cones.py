import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.spatial import KDTree

from nrmc_core.data.scan import Grid
from nrmc_core.sequence.cones import by_beat, imaging_cones, inav_cones, turned
from nrmc_core.sequence.gradients import HZ_PER_TESLA, GradientLimits, PathDerivatives, rewinder, shortest_s

GRID = Grid((20, 44, 44), (140.0, 264.0, 264.0))
LIMITS, READOUT_S = GradientLimits(), 2.8e-3


def sampled(cones):
    return cones.trajectory_per_mm(np.linspace(0, cones.readout_s, 2 + int(cones.readout_s / cones.nyquist_dwell_s)))


def imaging(undersampling=1):
    return sampled(imaging_cones(GRID, 720, undersampling, LIMITS, READOUT_S))


def gaps_in_cells(cones, inner, outer):
    """The distance to the nearest sample from random points in a shell of k-space."""
    random = np.random.default_rng(0)
    points = random.normal(size=(2000, 3))
    points *= random.uniform(inner, outer, (2000, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    return KDTree(cones.reshape(-1, 3) * GRID.fov_mm).query(points * GRID.shape / 2)[0]


def test_cones_fill_the_ball_as_closely_as_a_cartesian_grid():
    cones = imaging()
    radii = np.linalg.norm(cones * 2 * GRID.voxel_mm, axis=-1)
    assert np.allclose(radii[..., 0], 0)
    assert np.allclose(radii[..., -1], 1, atol=1e-4)
    assert np.percentile(gaps_in_cells(cones, 0, 0.97), 99) < np.sqrt(3) / 2
    assert np.linalg.norm(np.diff(cones * GRID.fov_mm, axis=1), axis=-1).max() < 1


def test_undersampling_widens_the_gaps():
    gaps = [gaps_in_cells(imaging(factor), 0.6, 0.97).mean() for factor in (1, 2, 3)]
    assert gaps[0] < 0.9 * gaps[1] < 0.9 * gaps[2]


def test_each_beat_runs_from_pole_to_pole():
    heights = by_beat(imaging(), 40)[:, :, -1, 0] * 2 * GRID.voxel_mm[0]
    assert np.all(heights.max(axis=1) > 0.98)
    assert np.all(heights.min(axis=1) < -0.98)


@pytest.mark.parametrize(("undersampling", "edge_is_full"), [(1, True), (9, False)])
def test_the_inav_centre_is_always_fully_sampled(undersampling, edge_is_full):
    cones = sampled(inav_cones(GRID, undersampling, LIMITS, READOUT_S))
    assert np.percentile(gaps_in_cells(cones, 0, 0.3), 99) < np.sqrt(3) / 2
    assert (np.percentile(gaps_in_cells(cones, 0.8, 0.97), 99) < np.sqrt(3) / 2) == edge_is_full


def test_slow_gradients_first_add_cones_to_the_inav_and_then_lengthen_it():
    fast, slow, slowest = (inav_cones(GRID, 4, GradientLimits(40, slew), READOUT_S) for slew in (200, 60, 10))
    assert fast.count < slow.count < slowest.count == 2 * fast.count
    assert fast.readout_s == slow.readout_s == pytest.approx(READOUT_S)
    assert slowest.readout_s > 1.2 * READOUT_S


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    shape=st.tuples(*[st.integers(8, 260)] * 3), voxel_mm=st.tuples(*[st.floats(0.7, 6)] * 3),
    cells_per_cone=st.floats(0.05, 30), mt_per_m=st.floats(10, 80), t_per_m_s=st.floats(30, 200),
    raster_s=st.sampled_from([4e-6, 10e-6]), readout_s=st.floats(1e-4, 6e-3),
)  # fmt: skip
def test_any_cone_keeps_the_limits(shape, voxel_mm, cells_per_cone, mt_per_m, t_per_m_s, raster_s, readout_s):
    grid, count = Grid(shape, np.multiply(shape, voxel_mm)), 3 + int(shape[0] * shape[1] / cells_per_cone)
    cones = imaging_cones(grid, count, 1, GradientLimits(mt_per_m, t_per_m_s, raster_s), readout_s)
    some = np.linspace(0, count - 1, 41).astype(int)
    t_per_m = turned(cones.waveform, cones.azimuths[some]) * cones.scales_per_mm[some, None] * 1e3 / HZ_PER_TESLA
    assert np.linalg.norm(t_per_m, axis=-1).max() <= mt_per_m / 1e3
    assert np.linalg.norm(np.diff(t_per_m, axis=1), axis=-1).max() <= t_per_m_s * raster_s
    assert cones.readout_s >= readout_s - 1e-9


def test_a_rewinder_leaves_no_gradient_and_no_area():
    waveform = imaging_cones(GRID, 720, 1, LIMITS, READOUT_S).waveform
    whole = np.concatenate([waveform, rewinder(waveform, 80)])
    assert len(whole) == len(waveform) + 80
    assert not whole[[0, -1]].any()
    assert abs(whole.sum(axis=0)).max() < 1e-9 * abs(waveform.sum(axis=0)).max()


@pytest.mark.parametrize("undersampling", [1, 3])
def test_the_cones_pierce_a_half_plane_once_in_each_cell(undersampling):
    """Within a radius r, the half-plane has `pi r^2 / 2` times `slices * columns / 4` cells."""
    cones = imaging_cones(GRID, 720, undersampling, LIMITS, READOUT_S)
    radius, phase, read = cones.waveform.cumsum(axis=0).T * cones.raster_s
    turns = np.unwrap(np.arctan2(phase, read)) / (2 * np.pi)
    np.testing.assert_allclose(720 * turns * undersampling, np.pi * radius**2 / 2 * 20 * 44 / 4, atol=1e-6)


@pytest.mark.parametrize("length_per_mm", [0.05, 0.5, 3])
def test_the_fastest_straight_path_is_a_ramp_and_then_a_plateau(length_per_mm):
    line = PathDerivatives(np.full(1024, length_per_mm), np.zeros(1024), np.zeros(1024))
    ramp_s = min(LIMITS.speed / LIMITS.acceleration, np.sqrt(2 * length_per_mm / LIMITS.acceleration))
    plateau_s = (length_per_mm - LIMITS.acceleration * ramp_s**2 / 2) / LIMITS.speed
    assert shortest_s([line], LIMITS) == pytest.approx(ramp_s + plateau_s, rel=1e-4)


def test_the_fastest_circle_is_held_to_the_speed_at_which_turning_takes_all_the_slew():
    """From rest, `v^2 = a R sin(2 s / R)` until that speed is reached, an eighth of a turn on."""
    radius_per_mm, radians = 0.1, 4 * np.pi
    circle = PathDerivatives(*(np.full(1024, radius_per_mm * each) for each in (radians, 0, radians**2)))
    speeding_up = special.beta(0.25, 0.5) / 4
    expected_s = (speeding_up + radians - np.pi / 4) * np.sqrt(radius_per_mm / LIMITS.acceleration)
    assert shortest_s([circle], LIMITS) == pytest.approx(expected_s, rel=1e-3)
