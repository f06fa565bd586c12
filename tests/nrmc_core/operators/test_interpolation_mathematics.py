"""The gridding kernel and the resampling matrices, against direct sums and closed forms."""

import numpy as np
import pytest
from references import random_complex, relative_error
from scipy import integrate, special

from nrmc_core.operators.resample import resample, resample_smooth, resample_smooth_adjoint, spatial_derivatives
from nrmc_core.operators.taps import PHASES, gridding_kernel


def centres(n):
    return (np.arange(n) - n // 2) / n


@pytest.mark.parametrize("oversampling", [1.25, 1.5])
@pytest.mark.parametrize("tolerance", [3e-2, 1e-2, 3e-3, 1e-3, 3e-4])
def test_the_taps_interpolate_a_fourier_series_within_the_tolerance(tolerance, oversampling):
    kernel, frequencies = gridding_kernel(tolerance, oversampling), np.arange(-24, 25)
    length = kernel.grid_shape((49, 49, 49))[0]
    positions = np.random.default_rng(0).uniform(0, length, 2000)
    first, phase = np.divmod(np.rint((positions + 1 - kernel.width / 2) * PHASES).astype(int), PHASES)
    cells = first[:, None] + np.arange(kernel.table.shape[1])
    on_grid = np.exp(2j * np.pi * cells[..., None] * frequencies / length) * kernel.deapodisation(frequencies, length)
    interpolated = np.einsum("pt,ptf->pf", kernel.table[phase], on_grid)
    # The squared errors of three axes add.
    error = np.sqrt(3) * relative_error(interpolated, np.exp(2j * np.pi * np.outer(positions, frequencies) / length))
    assert tolerance / 20 < error < tolerance
    assert not kernel.table[:, kernel.width :].any()


def test_a_tolerance_beyond_the_tables_resolution_is_refused():
    with pytest.raises(ValueError, match="3e-4 is within reach"):
        gridding_kernel(1e-5, 1.25)


@pytest.mark.parametrize("oversampling", [1.25, 1.5])
def test_deapodisation_inverts_the_transform_of_a_kaiser_bessel_window(oversampling):
    kernel, offsets = gridding_kernel(1e-3, oversampling), np.arange(17)
    beta = np.pi * np.sqrt((kernel.width * (1 - 0.5 / oversampling)) ** 2 - 0.8)
    u = np.linspace(-1, 1, 2001)
    waves = np.cos(np.pi * kernel.width * np.outer(offsets / 48, u))
    transform = integrate.simpson(special.i0(beta * np.sqrt(1 - u**2)) * waves, x=u)
    np.testing.assert_allclose(kernel.deapodisation(offsets, 48), transform[0] / transform, rtol=1e-5)


@pytest.mark.parametrize(("old", "new"), [((5, 8, 9), (11, 12, 9)), ((12, 9, 7), (5, 4, 10)), ((1, 2, 3), (1, 6, 7))])
def test_spline_resampling_has_an_exact_adjoint(old, new):
    x = random_complex((2, *old))
    y = resample_smooth(x, new) + random_complex((2, *new), 1)
    assert np.vdot(resample_smooth(x, new), y) == pytest.approx(np.vdot(x, resample_smooth_adjoint(y, old)), rel=1e-5)


def test_spline_resampling_is_exact_for_a_cubic_and_constant_beyond_its_ends():
    cubic, known = np.polynomial.Polynomial([1, -2, 3, 9]), centres(7)
    expected = cubic(centres(20).clip(known[0], known[-1]))
    np.testing.assert_allclose(resample_smooth(cubic(known), (20,)), expected, atol=1e-5)


@pytest.mark.parametrize(("old", "new"), [(12, 17), (13, 20), (16, 9), (15, 8)])
def test_fourier_resampling_keeps_the_waves_that_both_matrices_hold(old, new):
    def waves(n, cycles):
        return sum(np.exp(2j * np.pi * each * centres(n) + 1j * each) for each in cycles)

    assert relative_error(resample(waves(old, (-3, 0, 2)), (new,)), waves(new, (-3, 0, 2))) < 1e-5
    if new < old:
        assert abs(resample(waves(old, (6,)), (new,))).max() < 1e-5


def test_the_derivative_of_a_plane_wave_is_its_wave_number_times_itself():
    wave = np.exp(2j * np.pi * (2 * centres(9)[:, None] - 3 * centres(12))).astype(np.complex64)
    for derivative, per_mm in zip(spatial_derivatives(wave, (90.0, 60.0)), (2 / 90, -3 / 60), strict=True):
        assert relative_error(derivative, 2j * np.pi * per_mm * wave) < 1e-5
