"""The finished image, moved to each respiratory bin."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray
from nrmc_core.data.result import Result
from nrmc_core.motion.binning import centres
from nrmc_core.operators import Warp
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.runtime import backend


def images_by_bin(result: Result) -> Iterator[ComplexArray]:
    """Yield the image at each bin, from end-expiration on. Each has the sharpness and the noise of the whole scan.

    Raises LookupError if no motion was corrected.
    """
    breathing, registration, grid = result.breathing, result.registration, result.grid
    if breathing is None or result.motion == "none":
        raise LookupError("no breathing was followed")
    yield result.image
    for bin, shift_mm in enumerate(centres(breathing.shifts_mm, breathing.bins)[1:], 1):
        image = result.image
        if registration:
            voxels = registration.fields_mm[bin] / grid.voxel_mm.astype(np.float32)[:, None, None, None]
            image = Warp(resample_smooth(voxels, grid.shape)).forward(image)
        if not (registration and registration.includes_translation):
            spectrum = ndimage.fourier_shift(backend.fft(image), shift_mm / grid.voxel_mm)
            image = backend.fft(spectrum, inverse=True, overwrite=True) / np.float32(image.size)
        yield image
