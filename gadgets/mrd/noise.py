"""The noise measurement that precedes a scan."""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.mrd.acquisition import NOISE, Acquisition
from gadgets.mrd.header import Header
from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.calibration.coils import DEAD_NOISE_POWER, noise_covariance
from nrmc_core.journal import Journal

_SPIKE_FACTOR = 10.0
"""Over the median amplitude, which Gaussian noise never reaches."""


class NoiseCollector:
    """Takes the noise readouts out of a stream."""

    def __init__(self) -> None:
        self._readouts: list[Acquisition] = []
        self._finished = False

    def divert(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass on all but noise. Noise that comes after `finish` is too late to be used."""
        for acquisition in acquisitions:
            if not int(acquisition.head["flags"]) & NOISE:
                yield acquisition
            elif not self._finished:
                self._readouts.append(acquisition)

    def finish(self, alive: Mask, dwell_us: float, header: Header, journal: Journal) -> ComplexArray | None:
        """[live coil, sample] complex64 as it would be at this dwell time, or None if there is no usable noise.

        `alive` [coil] marks the imaging's coils that are kept.
        """
        readouts, self._readouts, self._finished = self._readouts, [], True
        usable = [each for each in readouts if len(each.data) == len(alive) and each.data[:, each.kept].any()]
        gains = [_gain(float(each.head["sample_time_us"]), dwell_us) for each in usable]
        with np.errstate(invalid="ignore", over="ignore"):
            parts = [each.data[alive, each.kept] * gain for each, gain in zip(usable, gains, strict=True)]
        noise = _sound_samples(np.concatenate(parts, axis=1)) if parts else None
        if noise is None:
            journal.infer("noise", "none")
            promised = header.root.iterfind("measurementInformation/measurementDependency/dependencyType")
            if readouts or any((element.text or "").strip().lower() == "noise" for element in promised):
                journal.warn(
                    "noise_missing",
                    "The scan's noise measurement is absent, from other coils, or zero or NaN in a coil that has "
                    "signal, so the coils are not whitened.",
                )
            return None
        if lost := sum(part.shape[1] for part in parts) - noise.shape[1]:
            journal.warn("noise_samples_left_out", f"{lost} noise samples were left out: NaN, infinite or spiked.")
        if gains[0] != 1:
            journal.infer("noise_gain_for_dwell_time", round(gains[0], 4))
        return noise


def noise_std(noise: ComplexArray | None, noise_dwell_us: float, dwell_us: float) -> RealArray | None:
    """[coil] the standard deviation at `dwell_us`, from `noise` [coil, sample]; None if there is too little to tell."""
    covariance = noise_covariance(noise)
    return None if covariance is None else np.sqrt(covariance.diagonal().real) * _gain(noise_dwell_us, dwell_us)


def _sound_samples(noise: ComplexArray) -> ComplexArray | None:
    """Without NaN and spikes; None if some coil then has no noise, since whitening would discard that coil."""
    noise = noise.compress(np.isfinite(noise).all(axis=0), axis=1)
    if not noise.size:
        return None
    amplitudes = np.abs(noise).astype(float)
    levels = np.median(amplitudes, axis=1, keepdims=True)
    if levels.min() <= DEAD_NOISE_POWER**0.5 * np.median(levels):
        return None
    return noise.compress((amplitudes <= _SPIKE_FACTOR * levels).all(axis=0), axis=1)


def _gain(noise_dwell_us: float, dwell_us: float) -> float:
    # Noise power is proportional to bandwidth. A dwell time of zero means unknown.
    return (noise_dwell_us / dwell_us) ** 0.5 if noise_dwell_us > 0 and dwell_us > 0 else 1.0
