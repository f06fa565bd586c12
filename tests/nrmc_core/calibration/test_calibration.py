from dataclasses import replace

import numpy as np
import pytest
from references import random_complex, relative_error

from nrmc_core import Grid, InputError, Readouts
from nrmc_core.calibration.coil_maps import estimate_coil_maps, maps_on
from nrmc_core.calibration.coils import fit_virtual_coils, whitening_matrix
from nrmc_core.calibration.density import density_weights
from nrmc_core.operators import Nufft

GRID = Grid((1, 48, 40), (5.0, 240.0, 200.0))
_, Y, X = np.meshgrid(*GRID.axes_mm(), indexing="ij")


def radial(spokes=120):
    angles, radii = np.pi * np.arange(spokes)[:, None] / spokes, np.linspace(-0.5, 0.5, 97)
    return np.stack([0 * angles * radii, radii * np.sin(angles), radii * np.cos(angles)], -1).reshape(-1, 3)


def readouts(data, trajectory):
    return Readouts(data, (trajectory / GRID.voxel_mm).astype(np.float32), np.array([len(trajectory)]))


def test_whitening_decorrelates_and_drops_a_dead_coil():
    noise = (np.eye(4) + 0.3 * random_complex((4, 4), 1)) @ random_complex((4, 2000))
    noise[2] = 0
    white = whitening_matrix(noise) @ noise
    assert relative_error(white @ white.conj().T / 2000, np.eye(3)) < 1e-6


def test_compression_keeps_the_signal_subspace():
    data = random_complex((6, 2), 1) @ random_complex((2, 500))
    scan = readouts(data, np.zeros((500, 3)))
    coils = fit_virtual_coils([scan], None, 2)
    assert coils.energy_kept == pytest.approx(1)
    assert relative_error(np.linalg.pinv(coils.matrix) @ coils.apply(scan).data, data) < 1e-4
    assert len(fit_virtual_coils([scan], None, 0).matrix) == 6
    with pytest.raises(InputError, match="all zero"):
        fit_virtual_coils([readouts(0 * data, np.zeros((500, 3)))], None, 2)


def test_density_weights_make_gridding_nearly_an_inverse():
    trajectory = radial().astype(np.float32)
    nufft, image = Nufft(GRID.shape, trajectory), np.exp(-(Y**2 + X**2) / 20**2) * np.cos(X / 6)
    gridded = nufft.adjoint(nufft.forward(image) * density_weights(GRID.shape, trajectory))
    assert relative_error(gridded, image) < 0.05


def test_coil_maps_are_right_up_to_the_edge_of_the_body():
    body = np.hypot(Y / 100, X / 80) < 1
    centres = [(140, 0), (-140, 0), (0, 130), (0, -130)]
    true = np.stack([np.exp(1j * (X + y) / 90) / (1 + ((Y - y) ** 2 + (X - x) ** 2) / 130**2) for y, x in centres])
    trajectory = radial().astype(np.float32)
    nufft = Nufft(GRID.shape, trajectory)
    scan = readouts(np.stack([nufft.forward(coil * body) for coil in true]), trajectory)
    maps = maps_on(estimate_coil_maps([scan], GRID, 7.0), GRID.shape)
    agreement = abs((maps.conj() * true).sum(axis=0)) / np.linalg.norm(true, axis=0)
    assert agreement[body].min() > 0.995


def test_shading_returns_to_the_real_coils_after_whitening_and_compression():
    sensitivity = random_complex((12, 1), 2)
    noise = np.linspace(1, 5, 12)[:, None] * random_complex((12, 400), 3)
    coils = fit_virtual_coils([readouts(sensitivity @ random_complex((1, 300)), np.zeros((300, 3)))], noise, 2)
    assert coils.shading(coils.matrix @ sensitivity) == pytest.approx(np.linalg.norm(sensitivity), rel=1e-4)


@pytest.mark.parametrize("measured", [True, False])
def test_a_stated_noise_level_passes_through_whitening_and_compression(measured):
    levels, mixing = np.linspace(1, 3, 4), np.eye(4) + measured * 0.4 * random_complex((4, 4), 1)
    noise = mixing @ random_complex((4, 20_000), 2)
    data = noise * (levels / noise.std(axis=1))[:, None]
    scan = replace(readouts(data, np.zeros((20_000, 3))), noise_std=levels)
    virtual = fit_virtual_coils([scan], noise if measured else None, 3).apply(scan)
    np.testing.assert_allclose(virtual.noise_std, virtual.data.std(axis=1), rtol=0.02)
    assert fit_virtual_coils([scan], None, 3).apply(replace(scan, noise_std=None)).noise_std is None
