"""Find the receiver noise with which a scan's coils are whitened.

It comes from the scan's own noise readouts or from a separate measurement. Data that have passed Gadgetron's
NoiseAdjustGadget come without any, but are whitened already, to a known variance.
"""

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
"""A noise sample above this multiple of the median amplitude is a spike.

Gaussian noise has Rayleigh amplitudes, which exceed n times their median with probability 2**(-n**2), here 2**-100.
"""
_GADGETRON_BANDWIDTH = 0.793
"""The relative noise bandwidth that Gadgetron's NoiseAdjustGadget assumes if the header states none."""
_WHITENED_POWER_RANGE = 0.7, 1.5
"""Data count as whitened if their noise floor, over the variance that Gadgetron leaves, lies in this range.

It is a judgement around 1, wider above since signal in the outer samples can only raise the floor.
"""


@dataclass(frozen=True)
class Noise:
    """A scan's noise, for the coils that are kept, scaled to the imaging's dwell time `dwell_us`."""

    dwell_us: float
    samples: ComplexArray | None = None
    """[coil, sample] complex64 noise samples, or None if none were measured."""
    whitened_std: RealArray | None = None
    """[coil] the standard deviation of data that came whitened, and otherwise None."""

    def std(self, dwell_us: float) -> RealArray | None:
        """Return each coil's standard deviation [coil] at this dwell time, or None if there is too little noise to
        tell.
        """
        covariance = noise_covariance(self.samples)
        std = self.whitened_std if covariance is None else np.sqrt(covariance.diagonal().real)
        return None if std is None else std * _dwell_gain(self.dwell_us, dwell_us)


class NoiseCollector:
    """Takes the noise readouts out of a stream, and makes the scan's `Noise` from them."""

    def __init__(self, header: Header, options: NoiseOptions, left_out: Counter[str], journal: Journal) -> None:
        self.count = 0
        """The noise readouts that have come, usable or not."""
        self._header, self._prewhitened, self._left_out, self._journal = header, options.prewhitened, left_out, journal
        self._readouts: list[Acquisition] = []
        self._finished = False

    def divert(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Keep the noise readouts, and pass all others on.

        A readout with the noise flag is passed on too if it has a trajectory and comes in the middle of a measurement,
        since it is then more likely to be flagged wrongly.
        """
        current_uid, ended, restarted = None, False, False
        for acquisition in acquisitions:
            flags, uid = int(acquisition.head["flags"]), int(acquisition.head["measurement_uid"])
            if flags & NOISE and not (uid == current_uid and not ended and acquisition.trajectory.any()):
                self._take(acquisition)
                restarted = ended and uid == current_uid
                continue
            if restarted:
                self._journal.warn(
                    Code.MEASUREMENTS_SUMMED,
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
        """Choose the noise measurement, scale it to the imaging's dwell time and remove its bad samples.

        `alive` [coil] marks the coils that are kept. `head` is the header of the first imaging readout, and `opening`
        holds the first imaging blocks. Noise that arrives after this call is left out.
        """
        header, journal, dwell_us = self._header, self._journal, float(head["sample_time_us"])
        own = _noise_of_measurement(self._readouts, head, len(alive))
        self._readouts, self._finished = [], True
        other = header.other_noise if header.other_noise and header.other_noise.is_used(bool(own)) else None
        readouts = _noise_of_measurement(other.for_coils(header.coil_names), head, len(alive)) if other else own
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
        """Whether the data were whitened before they came, by the setting `prewhitened` or else by their noise floor.

        Gadgetron does not record that it has whitened. But it leaves noise of a known variance, which raw data have
        only by chance. The floor is measured in the outer 30% of the samples, where there is least signal. It is tested
        only if `may_be`: the header names a noise measurement, and the scan itself holds none.
        """
        if self._prewhitened != AUTO or not may_be:
            return self._prewhitened is True
        low, high = (share * _whitened_power(self._header) for share in _WHITENED_POWER_RANGE)
        if noise is not None and low / 2 <= _noise_floor(noise) <= 2 * high:
            return False  # The measurement itself explains that level.
        joined = Readouts.join(opening)
        radii = np.linalg.norm(joined.trajectory_per_mm, axis=1)
        return low <= _noise_floor(joined.data[alive][:, radii >= np.quantile(radii, 0.7)]) <= high

    def _report_none(self, found_elsewhere: bool) -> None:
        """Record that the scan has no usable noise, and warn if there is a sign that it should have had some."""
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


def _noise_of_measurement(readouts: list[Acquisition], head: Any, coils: int) -> list[Acquisition]:
    """Return the noise readouts that have so many `coils` and the `measurement_uid` of the imaging's `head`.

    If none has that ID, those of the last measurement are returned.
    """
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


def _noise_floor(samples: ComplexArray) -> float:
    """Return the least variance in any combination of the coils of `samples` [coil, sample], or 0 if they are too few.

    That is the smallest eigenvalue of the coils' covariance, to which signal adds least.
    """
    covariance = noise_covariance(samples)
    if covariance is None:
        return 0.0
    # The least eigenvalue of a sample covariance falls short by this factor (Marchenko and Pastur).
    return float(np.linalg.eigvalsh(covariance)[0]) / (1 - (len(samples) / samples.shape[1]) ** 0.5) ** 2


def _clean_samples(noise: ComplexArray) -> ComplexArray | None:
    """Return `noise` [coil, sample] without its NaNs and spikes.

    Returns None if some coil has next to no noise, since whitening would then discard that coil.
    """
    noise = noise.compress(np.isfinite(noise).all(axis=0), axis=1)
    if not noise.size:
        return None
    amplitudes = np.abs(noise).astype(float)
    levels = np.median(amplitudes, axis=1, keepdims=True)
    if levels.min() <= DEAD_NOISE_POWER**0.5 * np.median(levels):
        return None
    return noise.compress((amplitudes <= _SPIKE_FACTOR * levels).all(axis=0), axis=1)


def _dwell_gain(noise_dwell_us: float, dwell_us: float) -> float:
    """Return the factor that brings noise amplitudes to another dwell time: sqrt(noise_dwell_us / dwell_us)."""
    # Noise power is proportional to bandwidth. A dwell time of zero means unknown.
    return (noise_dwell_us / dwell_us) ** 0.5 if noise_dwell_us > 0 and dwell_us > 0 else 1.0
