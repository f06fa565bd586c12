"""The noise that belongs to a scan: its own, that of another measurement, or what Gadgetron's whitening leaves."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gadgets.mrd.acquisition import DUMMY, LAST_IN_MEASUREMENT, NOISE, Acquisition
from gadgets.mrd.header import Header
from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.calibration.coils import DEAD_NOISE_POWER, noise_covariance
from nrmc_core.data.scan import Readouts
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import NoiseOptions

_SPIKE_FACTOR = 10.0
"""Over the median amplitude, which Gaussian noise never reaches."""
_GADGETRON_BANDWIDTH = 0.793
"""What its NoiseAdjustGadget takes for the relative noise bandwidth of a header that states none."""
_AS_WHITENED = 0.7, 1.5
"""The least power in the outer samples, over the variance that this gadget leaves."""


@dataclass(frozen=True)
class Noise:
    """At the imaging's dwell time, for the coils that are kept."""

    dwell_us: float
    samples: ComplexArray | None = None
    """[coil, sample] complex64, if they were measured."""
    whitened_std: RealArray | None = None
    """[coil] for data that come whitened."""

    def std(self, dwell_us: float) -> RealArray | None:
        """[coil] the standard deviation at another dwell time; None if there is too little to tell."""
        covariance = noise_covariance(self.samples)
        std = self.whitened_std if covariance is None else np.sqrt(covariance.diagonal().real)
        return None if std is None else std * _dwell_gain(self.dwell_us, dwell_us)


class NoiseCollector:
    """Takes the noise readouts out of a stream."""

    def __init__(self, header: Header, options: NoiseOptions, left_out: Counter[str], journal: Journal) -> None:
        self.count = 0
        """The noise readouts that have come, usable or not."""
        self._header, self._prewhitened, self._left_out, self._journal = header, options.prewhitened, left_out, journal
        self._readouts: list[Acquisition] = []
        self._finished = False

    def divert(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass on all but noise. Amid a measurement, one with a trajectory is more likely wrongly flagged."""
        current_uid, ended, restarted = None, False, False
        for acquisition in acquisitions:
            flags, uid = int(acquisition.head["flags"]), int(acquisition.head["measurement_uid"])
            if flags & NOISE and not (uid == current_uid and not ended and acquisition.trajectory.any()):
                self._take(acquisition)
                restarted = ended and uid == current_uid
                continue
            if restarted:
                self._journal.warn(
                    Code.SEVERAL_MEASUREMENTS,
                    "After flag 25 (last in measurement) comes noise, and then the scan goes on. If those are several "
                    "measurements, they all go into one image, since they have one measurement_uid.",
                )
            if not flags & DUMMY:
                current_uid = uid
            ended = bool(flags & LAST_IN_MEASUREMENT)
            yield acquisition

    def _take(self, readout: Acquisition) -> None:
        self.count += 1
        if self._finished:
            self._left_out["flag 19 (noise), too late to be used"] += 1
        else:
            self._readouts.append(readout)

    def finish(self, alive: Mask, head: Any, opening: Sequence[Readouts]) -> Noise:
        """`alive` [coil] marks the coils that are kept. `head` and `opening` are the first of the imaging."""
        header, journal, dwell_us = self._header, self._journal, float(head["sample_time_us"])
        own = _matching_noise(self._readouts, head, len(alive))
        self._readouts, self._finished = [], True
        other = header.other_noise if header.other_noise and header.other_noise.is_used(bool(own)) else None
        readouts = _matching_noise(other.for_coils(header.coil_names), head, len(alive)) if other else own
        gains = [_dwell_gain(float(each.head["sample_time_us"]), dwell_us) for each in readouts]
        with np.errstate(invalid="ignore", over="ignore"):
            parts = [each.data[alive, each.kept] * gain for each, gain in zip(readouts, gains, strict=True)]
        samples = _clean_samples(np.concatenate(parts, axis=1)) if parts else None

        if self._is_whitened(alive, opening, samples, may_be=not own and "noise" in header.dependencies):
            journal.infer("noise", "whitened before nrmc")
            return Noise(dwell_us, whitened_std=np.full(alive.sum(), _whitened_power(header) ** 0.5))
        if samples is None:
            self._report_none(bool(other))
            return Noise(dwell_us)
        if other:
            reordered = any(other.coil_names) and any(header.coil_names) and other.coil_names != header.coil_names
            journal.infer("noise", other.origin + ", with its coils put in the scan's order" * reordered)
        if lost := sum(part.shape[1] for part in parts) - samples.shape[1]:
            journal.warn(Code.NOISE_SAMPLES_LEFT_OUT, f"{lost} noise samples were left out: NaN, infinite or spiked.")
        if gains[0] != 1:
            journal.infer("noise_gain_for_dwell_time", round(gains[0], 4))
        return Noise(dwell_us, samples)

    def _is_whitened(self, alive: Mask, opening: Sequence[Readouts], noise: ComplexArray | None, may_be: bool) -> bool:
        """Gadgetron does not say so. But it leaves noise of a known level, which raw data have only by chance."""
        if self._prewhitened != AUTO or not may_be:
            return self._prewhitened is True
        low, high = (share * _whitened_power(self._header) for share in _AS_WHITENED)
        if noise is not None and low / 2 <= _least_power(noise) <= 2 * high:
            return False  # The measurement itself explains that level.
        joined = Readouts.join(opening)
        radii = np.linalg.norm(joined.trajectory_per_mm, axis=1)
        return low <= _least_power(joined.data[alive][:, radii >= np.quantile(radii, 0.7)]) <= high

    def _report_none(self, found_elsewhere: bool) -> None:
        self._journal.infer("noise", "none")
        if self.count or found_elsewhere:
            cause = "is from other coils, came too late, or is zero or NaN in a coil that has signal"
        elif "noise" in self._header.dependencies:
            cause = (
                "is named in its header, but is absent. Send it before the scan, or give its file as noise_file; if "
                "the data come whitened, set prewhitened=true"
            )
        else:
            return
        self._journal.warn(Code.NOISE_MISSING, f"The coils are not whitened: the scan's noise measurement {cause}.")


def _matching_noise(readouts: list[Acquisition], head: Any, coils: int) -> list[Acquisition]:
    """Of the noise with so many `coils`: that of the measurement of the imaging's `head`, or else of the last one."""
    usable = [each for each in readouts if len(each.data) == coils and each.data[:, each.kept].any()]
    uids = [int(each.head["measurement_uid"]) for each in usable]
    if len(set(uids)) == len(uids):  # They number the readouts, if anything.
        return usable
    wanted = int(head["measurement_uid"]) if int(head["measurement_uid"]) in uids else uids[-1]
    return [each for each, uid in zip(usable, uids, strict=True) if uid == wanted]


def _whitened_power(header: Header) -> float:
    """The variance of the noise that Gadgetron's NoiseAdjustGadget leaves."""
    stated = header.number("acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
    return 2 * (stated if 0 < stated <= 2 else _GADGETRON_BANDWIDTH)


def _least_power(samples: ComplexArray) -> float:
    """In any combination of the coils of `samples` [coil, sample]. Signal adds least to that one."""
    covariance = noise_covariance(samples)
    if covariance is None:
        return 0.0
    # The least eigenvalue of a sample covariance falls short by this factor (Marchenko and Pastur).
    return float(np.linalg.eigvalsh(covariance)[0]) / (1 - (len(samples) / samples.shape[1]) ** 0.5) ** 2


def _clean_samples(noise: ComplexArray) -> ComplexArray | None:
    """Without NaN and spikes; None if some coil then has no noise, since whitening would discard that coil."""
    noise = noise.compress(np.isfinite(noise).all(axis=0), axis=1)
    if not noise.size:
        return None
    amplitudes = np.abs(noise).astype(float)
    levels = np.median(amplitudes, axis=1, keepdims=True)
    if levels.min() <= DEAD_NOISE_POWER**0.5 * np.median(levels):
        return None
    return noise.compress((amplitudes <= _SPIKE_FACTOR * levels).all(axis=0), axis=1)


def _dwell_gain(noise_dwell_us: float, dwell_us: float) -> float:
    # Noise power is proportional to bandwidth. A dwell time of zero means unknown.
    return (noise_dwell_us / dwell_us) ** 0.5 if noise_dwell_us > 0 and dwell_us > 0 else 1.0
