"""The noise measurement that precedes a scan."""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.mrd.acquisition import NOISE, Acquisition
from gadgets.mrd.header import Header
from nrmc_core.journal import Journal
from nrmc_core.scan import Array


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

    def finish(self, coils: int, dwell_us: float, header: Header, journal: Journal) -> Array | None:
        """[coil, sample] complex64 as it would be at this dwell time, or None if there is no usable noise."""
        readouts, self._readouts, self._finished = self._readouts, [], True
        usable = [each for each in readouts if _is_usable(each.data[:, each.kept], coils)]
        if not usable:
            journal.infer("noise", "none")
            promised = header.root.iterfind("measurementInformation/measurementDependency/dependencyType")
            if readouts or any((element.text or "").strip().lower() == "noise" for element in promised):
                journal.warn(
                    "noise_missing",
                    "The scan's noise measurement is absent, zero or from other coils, so the coils are not whitened.",
                )
            return None
        gains = [_gain(float(each.head["sample_time_us"]), dwell_us) for each in usable]
        if gains[0] != 1:
            journal.infer("noise_gain_for_dwell_time", round(gains[0], 4))
        return np.concatenate([each.data[:, each.kept] * gain for each, gain in zip(usable, gains, strict=True)], 1)


def _is_usable(data: Array, coils: int) -> bool:
    return len(data) == coils and bool(data.any() and np.isfinite(data).all())


def _gain(noise_dwell_us: float, dwell_us: float) -> float:
    # Noise power is proportional to bandwidth. A dwell time of zero means unknown.
    return (noise_dwell_us / dwell_us) ** 0.5 if noise_dwell_us > 0 and dwell_us > 0 else 1.0
