"""Resampling of a field of view onto another matrix. Voxel `n // 2` stays the origin."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline

from nrmc_core.arrays import Array, ArrayOf, Element, RealArray, Shape
from nrmc_core.operators.separable import apply_along_axes, apply_along_axis
from nrmc_core.runtime import backend


def resample(image: ArrayOf[Element], shape: Shape) -> ArrayOf[Element]:
    """Resample the last axes to `shape` by sinc interpolation, which crops or zero-pads k-space.

    It suits images, which are periodic and band-limited. Values keep their scale.
    """
    if image.shape[-len(shape) :] == tuple(shape):
        return image
    return apply_along_axes([_sinc_matrix(*sizes) for sizes in _sizes(image, shape)], _in_single_precision(image))


def resample_smooth(array: ArrayOf[Element], shape: Shape) -> ArrayOf[Element]:
    """Resample the last axes to `shape` by cubic splines. It suits fields and maps, which are not periodic."""
    if array.shape[-len(shape) :] == tuple(shape):
        return array
    return apply_along_axes([cubic_matrix(*sizes) for sizes in _sizes(array, shape)], _in_single_precision(array))


def resample_smooth_adjoint(array: ArrayOf[Element], shape: Shape) -> ArrayOf[Element]:
    """Apply the adjoint of the `resample_smooth` that takes `shape` to the matrix of `array`."""
    if array.shape[-len(shape) :] == tuple(shape):
        return array
    return apply_along_axes([cubic_matrix(old, new).T for new, old in _sizes(array, shape)], array)


def spatial_derivatives(image: ArrayOf[Element], fov_mm: tuple[float, ...]) -> list[ArrayOf[Element]]:
    """Return the derivative of a periodic image along each axis, per mm, as a factor of `2 pi i k` in k-space."""
    matrices = (_derivative_matrix(n, fov) for n, fov in zip(image.shape, fov_mm, strict=True))
    return [apply_along_axis(matrix, image, axis) for axis, matrix in enumerate(matrices)]


def _sizes(array: Array, shape: Shape) -> list[tuple[int, int]]:
    return list(zip(array.shape[-len(shape) :], shape, strict=True))


def _in_single_precision(array: ArrayOf[Element]) -> ArrayOf[Element]:
    return array.astype(np.complex64 if backend.namespace(array).iscomplexobj(array) else np.float32, copy=False)


def _centres(n: int) -> RealArray:
    """Return the positions of `n` voxels, in fields of view."""
    return (np.arange(n) - n // 2) / n


@lru_cache(maxsize=64)
def _sinc_matrix(old: int, new: int) -> RealArray:
    """Return the real matrix [new, old] of periodic sinc interpolation, over the frequencies that both sizes hold."""
    if old == new:
        return np.eye(old, dtype=np.float32)
    frequencies = np.arange(min(old, new) // 2 + 1)
    counts = np.where((frequencies == 0) | (2 * frequencies == min(old, new)), 1, 2)
    into, out_of = (np.exp(2j * np.pi * np.outer(_centres(n), frequencies)) for n in (new, old))
    return ((into * counts) @ out_of.conj().T / old).real.astype(np.float32)


@lru_cache(maxsize=64)
def _derivative_matrix(n: int, fov_mm: float) -> RealArray:
    response = 2j * np.pi * np.fft.fftfreq(n, fov_mm / n)
    return np.fft.ifft(response[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real.astype(np.float32)


@lru_cache(maxsize=64)
def cubic_matrix(old: int, new: int) -> RealArray:
    """Return the matrix [new, old] of cubic-spline interpolation, which is constant beyond the outermost voxels."""
    known = _centres(old)
    spline = make_interp_spline(known, np.eye(old), k=min(3, old - 1))
    matrix = spline(np.clip(_centres(new), known[0], known[-1]))
    return np.where(abs(matrix) < 1e-7, 0, matrix).astype(np.float32)  # denormal tails would slow BLAS
