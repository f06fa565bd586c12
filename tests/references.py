"""Slow, exact references and the one adjoint check."""

import numpy as np


def random_complex(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def random_trajectory(samples, axes, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, (samples, axes)).astype(np.float32)


def random_field(shape, seed=0):
    return np.random.default_rng(seed).uniform(-3, 3, (len(shape), *shape)).astype(np.float32)


def relative_error(got, expected):
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


def centred_indices(shape):
    return np.indices(shape).reshape(len(shape), -1) - np.array(shape)[:, None] // 2


def direct_dft(image, trajectory):
    """Over the last axes, one for each column of the trajectory."""
    leading = image.ndim - trajectory.shape[1]
    waves = np.exp(-2j * np.pi * (trajectory.astype(float) @ centred_indices(image.shape[leading:])))
    return image.reshape(*image.shape[:leading], -1) @ waves.T


def direct_warp(image, field):
    """The image's Fourier series, summed at the displaced voxels."""
    displaced = (np.indices(image.shape) + field).reshape(image.ndim, -1)
    series = np.fft.fftn(image.astype(complex), norm="forward")[..., None]
    for n, positions in zip(image.shape, displaced, strict=True):
        series = np.einsum("k...v,kv->...v", series, np.exp(2j * np.pi * np.outer(np.fft.fftfreq(n), positions)))
    return series.reshape(image.shape)


def adjoint_mismatch(operator):
    """|<Ax, y> - <x, A^H y>| over |<Ax, y>|, with a y that is half random and half Ax, so that it cannot cancel."""
    x, y = random_complex(operator.input_shape, 1), random_complex(operator.output_shape, 2)
    forward = operator.forward(x).astype(complex)
    y = (y / np.linalg.norm(y) + forward / np.linalg.norm(forward)).astype(np.complex64)
    left, right = np.vdot(forward, y), np.vdot(x.astype(complex), operator.adjoint(y))
    return abs(left - right) / abs(left)
