"""Sums over the samples of each beat."""

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray
from nrmc_core.runtime import backend


class BeatSums:
    """Inner products of [coil, sample] arrays, one for each beat. They come on the host."""

    def __init__(self, rows: IntArray, count: int) -> None:
        """`rows` [sample] counts each one's beat among `count`."""
        self._rows, self._count = rows, count

    def product(self, first: ComplexArray, second: ComplexArray) -> ComplexArray:
        """Return `<first, second>` [beat]."""
        by_sample = backend.to_host((first.conj() * second).sum(axis=0))
        real, imaginary = (np.bincount(self._rows, part, self._count) for part in (by_sample.real, by_sample.imag))
        return real + 1j * imaginary

    def without(self, values: ComplexArray, signal: ComplexArray) -> ComplexArray:
        """Project each beat's `signal`, with any gain and phase, out of its `values`."""
        gains = self.product(signal, values) / self.product(signal, signal).real.clip(1e-30)
        return values - signal * backend.to_device_of(signal, gains.astype(np.complex64)[self._rows])
