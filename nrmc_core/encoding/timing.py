"""When each spatial frequency was acquired. A signal that changes with time acts on the image as a filter of these."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.data import ImagingData
from nrmc_core.operators.resample import resample, resample_smooth
from nrmc_core.runtime import backend

MOST_CELLS = 64
"""The most cells along an axis of k-space in which times are averaged. It is a judgement, since they vary smoothly."""
MOST_SAMPLES = 1_000_000
"""The most samples that are averaged, which gives about four to each of those cells."""
LEAST_SWEEP = 0.3
"""The least standard deviation of the odd part of `order` that counts as a sweep. It is about half of the 0.58 that a
perfectly linear sweep gives."""


@dataclass(frozen=True)
class Timing:
    """When each frequency of an image was sampled. These are means, as [slice, phase, read] in the order of its FFT.

    Attributes:
        grid: The image's.
        times_s: Within the readout, from the time of the centre of k-space; zeros if the scan states none.
        order: The readout's place in its beat, from -1 for the first to 1 for the last.
    """

    grid: Grid
    times_s: RealArray
    order: RealArray

    @staticmethod
    def of(data: ImagingData) -> "Timing":
        """Average the samples' times by their density weights. A cell without samples takes after the nearest."""
        shape = np.clip(np.array(data.grid.shape) // 2, 1, MOST_CELLS)
        stride = data.sample_count // MOST_SAMPLES | 1
        cells, values = [], []
        for beat, part in data.readouts.items():
            cycles, weights = part.cycles_per_voxel(data.grid)[::stride], data.weights[beat][::stride]
            cells.append(np.ravel_multi_index((np.rint(cycles * shape).astype(int) + shape // 2).T, shape, "clip"))
            times_s = np.zeros(len(weights)) if part.sample_times_s is None else part.sample_times_s[::stride]
            order = np.repeat(part.order_in_beat, part.lengths)[::stride]
            values.append([weights, weights * times_s, weights * order])
        index = np.concatenate(cells)
        totals, *sums = (np.bincount(index, each, shape.prod()).reshape(shape) for each in np.concatenate(values, 1))
        nearest = tuple(ndimage.distance_transform_edt(totals == 0, return_distances=False, return_indices=True))
        times_s, order = (
            np.fft.ifftshift(resample_smooth(each[nearest] / totals[nearest], data.grid.shape)).astype(np.float32)
            for each in sums
        )
        return Timing(data.grid, times_s - times_s[0, 0, 0], order.clip(-1, 1))

    def coarsened(self, image: ComplexArray, voxel_mm: float) -> tuple[ComplexArray, "Timing"]:
        """Return the `image` on a coarser grid and with a peak of 1, and its timing."""
        grid = self.grid.coarsened(voxel_mm)
        kept = np.ix_(*(np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in grid.shape))
        coarse = resample(image, grid.shape)
        return coarse / (abs(coarse).max() or 1), Timing(grid, self.times_s[kept], self.order[kept])


def is_swept(timing: Timing) -> bool:
    """Whether each beat crosses k-space from one side to the other. Only then does a decay show in the phase."""
    return bool(np.std(timing.order - mirrored(timing.order)) / 2 > LEAST_SWEEP)


def filtered(image: ComplexArray | RealArray, response: ComplexArray | RealArray) -> ComplexArray:
    """Multiply the spectrum of `image` by a `response` that is in the order of the FFT."""
    return backend.fft(backend.fft(image) * (response / image.size), inverse=True, overwrite=True)


def mirrored(response: RealArray) -> RealArray:
    """Return `response(-k)`, for a response in the order of the FFT."""
    return np.roll(np.flip(response), 1, axis=(0, 1, 2))
