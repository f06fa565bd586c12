"""Symmetric-forces diffeomorphic demons, by SimpleITK."""

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.operators.resample import resample, resample_smooth
from nrmc_core.runtime.threads import thread_count

UPDATE_SMOOTHING_MM = 15.0
"""The standard deviation of the Gaussian that smooths each update, which is the fluid-like regularisation. It is a
judgement: wider than streaks and noise, and narrower than the heart, which must move apart from the chest wall.
"""
FIELD_SMOOTHING_MM = 3.0
"""The standard deviation of the Gaussian that smooths the whole field, which is the diffusion-like regularisation. It
acts at every step, and so is judged best kept to about a navigator's voxel.
"""
MARGIN = 3
"""Empty voxels around the images. ITK drops a voxel's force when it samples outside, and where that voxel holds
signal, the jump turns rounding errors into different fields."""


def demons(
    fixed: RealArray,
    moving: RealArray,
    field_mm: RealArray,
    fov_mm: tuple[float, ...],
    levels: Sequence[tuple[float, int]],
) -> RealArray:
    """Register two magnitude images [slice, phase, read], so that `fixed(r) = moving(r + field(r))`.

    `field_mm` [3, ...] is the backward displacement field to start from. `levels` holds (voxel size in mm, steps), from
    coarse to fine. The improved field comes back on the last level's matrix.
    """
    for voxel_mm, steps in levels:
        grid = Grid(fixed.shape, fov_mm).coarsened(voxel_mm)
        start = np.moveaxis(resample_smooth(field_mm, grid.shape)[::-1], 0, -1).astype(np.float64)
        start = np.pad(start, [(MARGIN, MARGIN)] * 3 + [(0, 0)], mode="edge")
        pair = [np.pad(_downsampled(image, grid), MARGIN) * (100 / moving.max()) for image in (fixed, moving)]
        found = _demons_filter(grid, steps).Execute(*(_itk_image(array, grid) for array in (*pair, start)))
        vectors_mm = sitk.GetArrayFromImage(found)[(slice(MARGIN, -MARGIN),) * 3]
        field_mm = np.moveaxis(vectors_mm, -1, 0)[::-1].astype(np.float32)
    return field_mm


def _demons_filter(grid: Grid, steps: int) -> sitk.DiffeomorphicDemonsRegistrationFilter:
    """Set up ITK for exactly `steps` iterations. It takes its Gaussians in voxels, along read, phase and slice."""
    registration = sitk.DiffeomorphicDemonsRegistrationFilter()
    registration.SetUseGradientType(registration.Symmetric)
    registration.SetNumberOfIterations(steps)
    registration.SetNumberOfThreads(thread_count())
    registration.SetNumberOfWorkUnits(thread_count())
    registration.SetMaximumRMSError(0)
    registration.SetMaximumKernelWidth(128)
    registration.SmoothUpdateFieldOn()
    registration.SetUpdateFieldStandardDeviations((UPDATE_SMOOTHING_MM / grid.voxel_mm[::-1]).tolist())
    registration.SetStandardDeviations((FIELD_SMOOTHING_MM / grid.voxel_mm[::-1]).tolist())
    return registration


def _downsampled(image: RealArray, grid: Grid) -> RealArray:
    """Blur and resample an image to `grid`. Without the blur, demons would push as hard on ringing as on an edge."""
    blur = [0.7 * old / new if new < old else 0 for old, new in zip(image.shape, grid.shape, strict=True)]
    return resample(ndimage.gaussian_filter(image, blur), grid.shape)


def _itk_image(array: RealArray, grid: Grid) -> sitk.Image:
    image = sitk.GetImageFromArray(array, isVector=array.ndim == 4)
    image.SetSpacing(grid.voxel_mm[::-1].tolist())
    return image
