"""Density weights, coil images, virtual coils and coil maps, against dense linear algebra and closed forms."""

import numpy as np
import pytest
from references import centred_indices, random_complex, random_trajectory, relative_error
from scipy import linalg, ndimage
from scipy.interpolate import BSpline

from nrmc_core import Readouts
from nrmc_core.calibration import coil_maps, density
from nrmc_core.calibration.coil_images import RIDGE, CoilImages
from nrmc_core.calibration.coils import fit_virtual_coils
from nrmc_core.calibration.density import density_weights


@pytest.mark.parametrize("has_merits", [False, True])
def test_density_weights_follow_pipe_and_menons_iteration_with_a_dense_matrix(has_merits):
    shape, trajectory = (4, 6, 8), 4 * random_trajectory(300, 3) ** 3
    merits = np.random.default_rng(1).uniform(0.2, 1, 300) if has_merits else None
    spline, cells_per_cycle = BSpline.basis_element(np.arange(-2, 3), False), density.OVERSAMPLING * np.array(shape)
    taps = np.nan_to_num(spline((trajectory * cells_per_cycle).T[..., None] - np.arange(-9, 10)))
    convolution = (taps @ taps.swapaxes(1, 2)).prod(axis=0)
    expected = merits if has_merits else np.ones(300)
    for _ in range(density.ITERATIONS):
        expected = expected / (convolution @ expected)
    np.testing.assert_allclose(density_weights(shape, trajectory, merits), expected / cells_per_cycle.prod(), rtol=2e-3)


@pytest.mark.parametrize("shape", [(10, 10, 12), (1, 16, 20)])
def test_on_a_fine_lattice_a_density_weight_is_the_volume_of_its_cell(shape):
    lattice = tuple(3 * n if n > 1 else 1 for n in shape)
    trajectory = (centred_indices(lattice).T / lattice).astype(np.float32)
    weights = density_weights(shape, trajectory)[abs(trajectory).max(axis=1) < 0.1]
    np.testing.assert_allclose(weights, 1 / np.prod(lattice), rtol=0.02)


@pytest.mark.parametrize("has_support", [False, True])
@pytest.mark.parametrize("shape", [(4, 5, 6), (1, 9, 8)])
def test_toeplitz_coil_images_solve_the_dense_normal_equations(shape, has_support):
    trajectory, data = random_trajectory(1500, 3), random_complex((2, 1500))
    support = np.random.default_rng(2).uniform(0.02, 1, shape).astype(np.float32) if has_support else None
    fourier = np.exp(-2j * np.pi * trajectory.astype(float) @ centred_indices(shape))
    adjoint = fourier.conj().T * density_weights(shape, trajectory)
    ridge = np.diag(RIDGE / (support if has_support else np.ones(shape)).ravel() ** 2)
    expected = np.linalg.solve(adjoint @ fourier + ridge, adjoint @ data.T).T.reshape(2, *shape)
    assert relative_error(CoilImages(data, trajectory, shape).solve(200, support), expected) < 3e-3


def test_virtual_coils_are_the_leading_generalised_eigenvectors_of_signal_and_noise():
    noise = (np.eye(6) + 0.3 * random_complex((6, 6), 1)) @ random_complex((6, 400), 2).astype(complex)
    data = random_complex((6, 6), 3) @ random_complex((6, 500), 4).astype(complex)
    powers, vectors = linalg.eigh(data @ data.conj().T, noise @ noise.conj().T)
    coils = fit_virtual_coils([Readouts(data, np.zeros((500, 3), np.float32), np.array([500]))], noise, 3)
    mixing = abs(coils.matrix @ np.linalg.inv(vectors[:, ::-1].conj().T))
    np.testing.assert_allclose(mixing / mixing[0, 0], np.eye(3, 6), atol=1e-5)
    np.testing.assert_allclose(coils.matrix @ coils.unmixing, np.eye(3), atol=1e-5)
    assert coils.energy_kept == pytest.approx(powers[-3:].sum() / powers.sum())


def test_coil_maps_are_the_dominant_eigenvectors_of_the_local_covariance():
    shape, axes = (6, 8, 10), (1, 2, 3)
    images = 1.5 * random_complex((4, 1, 1, 1), 1) + 3 * random_complex((4, *shape))
    radius = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    smooth = np.fft.ifftn(np.fft.fftn(images, axes=axes) * np.cos(np.pi * radius.clip(0, 0.5)), axes=axes)
    products = np.einsum("i...,j...->...ij", smooth, smooth.conj())
    covariance = ndimage.gaussian_filter(products, [coil_maps.BLUR_VOXELS] * 3 + [0, 0], mode="nearest", truncate=3)
    dominant = np.moveaxis(np.linalg.eigh(covariance)[1][..., -1], -1, 0)
    agreement = abs((coil_maps.maps_from(images).conj() * dominant).sum(axis=0))
    assert np.quantile(1 - agreement, 0.9) < 1e-5


def test_uniform_coils_give_their_own_unit_vector_with_the_objects_phase():
    sensitivity = random_complex((5, 1, 1, 1))
    anatomy = np.random.default_rng(0).uniform(1, 2, (6, 8, 10)).astype(np.float32)
    expected = np.broadcast_to(1j * sensitivity / np.linalg.norm(sensitivity), (5, 6, 8, 10))
    assert relative_error(coil_maps.maps_from(1j * sensitivity * anatomy), expected) < 1e-5
