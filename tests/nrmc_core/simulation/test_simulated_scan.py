from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.errors import InputError
from nrmc_core.simulation import PROTOCOLS, Protocol, Subject, Truth, edge_sharpness, image_errors, simulate
from nrmc_core.simulation.encoding import Encoder

FOV_MM = (135.0, 255.0, 255.0)
COARSE = Protocol(Grid((11, 21, 20), FOV_MM), Grid((8, 14, 14), FOV_MM), beats=12, coils=2, states=6)


@pytest.fixture(scope="module")
def simulation():
    return simulate(replace(PROTOCOLS["tiny"], beats=12, coils=2, states=4))


@pytest.fixture
def truth(simulation):
    return simulation[1]


def imaging_data(scan):
    return Readouts.join([beat.imaging for beat in scan.beats]).data


def test_samples_match_a_direct_sum():
    random = np.random.default_rng(0)
    encoder = Encoder(Grid((5, 8, 7), (30.0, 40.0, 49.0)))
    magnetisation, *maps = random.standard_normal((3, *encoder.fine_grid.shape, 2), np.float32).view("c8")[..., 0]
    trajectory = random.uniform(-0.5, 0.5, (50, 3)) / encoder.grid.voxel_mm
    positions_mm = np.reshape(np.meshgrid(*encoder.fine_grid.axes_mm(), indexing="ij"), (3, -1))
    exact = (maps * magnetisation).reshape(2, -1) @ np.exp(-2j * np.pi * trajectory @ positions_mm).T
    exact *= 5 * 8 * 7 / magnetisation.size
    assert np.linalg.norm(encoder.samples(magnetisation, maps, trajectory) - exact) < 1e-3 * np.linalg.norm(exact)


def test_a_perfect_image_keeps_position_and_scale():
    encoder = Encoder(Grid((15, 20, 21), (75.0, 80.0, 84.0)))

    def blob(grid):
        slice_mm, phase_mm, read_mm = np.ix_(*grid.axes_mm())
        return np.exp(-((slice_mm - 5) ** 2 + (phase_mm + 7) ** 2 + read_mm**2) / 100)

    assert np.allclose(encoder.perfect_image(blob(encoder.fine_grid)), blob(encoder.grid), atol=5e-3)


def test_the_true_shift_brings_an_inavs_heart_back(simulation):
    scan, truth = simulation
    resting, deep = truth.shifts_mm[:, 0].argmax(), truth.shifts_mm[:, 0].argmin()
    positions_mm = np.array(np.meshgrid(*truth.grid.axes_mm(), indexing="ij"))[:, truth.heart][:, ::17]
    trajectory = scan.beats[0].inav.trajectory_per_mm
    gridding = np.linalg.norm(trajectory, axis=1, keepdims=True) * np.exp(2j * np.pi * trajectory @ positions_mm)

    def heart(beat, share):
        return np.linalg.norm(scan.beats[beat].inav.moved_back(share * truth.shifts_mm[beat]).data @ gridding, axis=0)

    shares = (-1, 0, 0.5, 1, 1.5)
    assert min(shares, key=lambda share: np.linalg.norm(heart(deep, share) - heart(resting, 1))) == 1


def test_shared_deformations_stay_close_to_each_beats_own():
    shared, own, still = (
        imaging_data(simulate(replace(COARSE, states=states), Subject(noise=0, travel_mm=travel_mm))[0])
        for states, travel_mm in ((6, 12), (12, 12), (1, 0))
    )
    assert np.linalg.norm(shared - own) < 0.1 * np.linalg.norm(still - own)


def test_the_seed_decides_everything():
    first, again, other = (simulate(COARSE, Subject(seed=seed, coughs=1, ectopic_beats=1)) for seed in (1, 1, 2))
    assert np.array_equal(imaging_data(first[0]), imaging_data(again[0]))
    assert not np.allclose(first[1].coronaries_mm, other[1].coronaries_mm)
    assert first[1].corrupted.sum() == 3
    assert imaging_data(first[0]).dtype == np.complex64


def test_the_noise_scan_describes_the_noise_in_the_data():
    noisy, clean = (simulate(COARSE, Subject(noise=noise, travel_mm=0))[0] for noise in (0.05, 0))
    covariance = np.cov(noisy.noise)
    assert abs(covariance[0, 1]) > 0.15 * abs(covariance[0, 0])
    assert np.allclose(np.cov(imaging_data(noisy) - imaging_data(clean)), covariance, atol=0.1 * abs(covariance[0, 0]))


def test_the_coronaries_are_bright_along_their_centrelines(truth):
    indices = truth.coronaries_mm.reshape(-1, 3) / truth.grid.voxel_mm + np.array(truth.grid.shape) // 2
    assert np.percentile(ndimage.map_coordinates(truth.image, indices.T), 5) > 0.4
    assert truth.vessels[tuple(np.rint(indices).astype(int).T)].all()
    assert not (truth.outside & truth.heart).any()


def test_the_truth_survives_a_file(truth, tmp_path):
    np.savez(tmp_path / "truth.npz", **truth.arrays())
    with np.load(tmp_path / "truth.npz") as arrays:
        loaded = Truth.from_arrays(arrays)
    assert loaded.grid == truth.grid
    assert np.array_equal(loaded.image, truth.image)


def test_scores_forgive_scale_shading_and_a_shift(truth):
    shifted = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(truth.image), (0.4, -0.3, 0.2)))
    image = 1e-6j * shifted * np.linspace(0.9, 1.1, truth.grid.shape[2])
    assert image_errors(image, truth)["heart"] < 0.02
    assert edge_sharpness(image, truth) == pytest.approx(edge_sharpness(truth.image, truth), rel=0.03)


def test_scores_punish_blur(truth):
    blurred = ndimage.gaussian_filter(truth.image, 0.7)
    assert min(image_errors(blurred, truth).values()) > 0.1
    assert edge_sharpness(blurred, truth) < 0.85 * edge_sharpness(truth.image, truth)
    assert image_errors(0 * blurred, truth)["heart"] == 1


def test_an_image_of_another_shape_is_refused(truth):
    with pytest.raises(InputError, match="shape"):
        image_errors(truth.image.T, truth)
