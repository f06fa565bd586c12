"""The gradient impulse response function (GIRF), which turns a nominal trajectory into the one that is played."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft, sparse

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Readouts
from nrmc_core.errors import InputError

LONGEST_LAG_S = 2e-3
"""The longest lag of a measured response that is kept; what lies beyond is added to the first or last tap. It is a
judgement, of the order of a readout, which bounds the size of the filter.
"""
FINEST_LAG_S = 2e-6
"""The least spacing of a filter's taps, which bounds their number. At a slew rate of 200 T/m/s, that moves a sample by
a thousandth of a cycle across a body."""
UNKNOWN_AXES = np.eye(3)[::-1]
"""Without a stated orientation, x, y and z are taken to be read, phase and slice."""


@dataclass(frozen=True, eq=False)
class GradientResponse:
    """A linear filter for each gradient axis: `k_played(t) = sum_j weight_j k_nominal(t - lag_j)`."""

    lags_s: RealArray
    weights: RealArray
    """Both are [axis, tap], for x, y and z."""

    @staticmethod
    def of_delays(delays_us: Sequence[float] | RealArray) -> "GradientResponse":
        """Return the response of pure delays of the x, y and z gradients. A positive one runs late."""
        return GradientResponse(np.reshape(delays_us, (3, 1)) / 1e6, np.ones((3, 1)))

    @staticmethod
    def of_spectrum(frequencies_hz: RealArray, gains: ComplexArray) -> "GradientResponse":
        """Return the response with the transfer function `gains` [axis, frequency], at frequencies rising from 0.

        A delay t has the gain `exp(-2 pi i f t)`.
        """
        highest_hz = frequencies_hz[-1]
        even_hz = np.linspace(0, highest_hz, 1 + int(np.ceil(8 * LONGEST_LAG_S * highest_hz)))
        # A cut at the highest frequency would ring, so the response is rolled off over its last half.
        taper = np.sin(np.pi * np.minimum(1 - even_hz / highest_hz, 0.5)) ** 2
        taps = fft.fftshift(fft.irfft([taper * np.interp(even_hz, frequencies_hz, each) for each in gains]), axes=1)
        return GradientResponse.of_taps((np.arange(taps.shape[1]) - taps.shape[1] // 2) / (2 * highest_hz), taps)

    @staticmethod
    def of_taps(lags_s: RealArray, weights: RealArray) -> "GradientResponse":
        """Return the response with the impulse response `weights` [axis, tap] at `lags_s` [tap].

        A tap is shared between the two nearest multiples of `FINEST_LAG_S`, which keeps the gain and the delay.
        """
        steps = (lags_s.clip(-LONGEST_LAG_S, LONGEST_LAG_S) / FINEST_LAG_S).round(6)
        earlier, later_share = np.divmod(steps, 1)
        weights = np.hstack([weights * (1 - later_share), weights * later_share])
        counts = weights.any(axis=0)
        kept_s, tap = np.unique(np.append(earlier, earlier + 1)[counts] * FINEST_LAG_S, return_inverse=True)
        weights = weights[:, counts]
        return GradientResponse(np.tile(kept_s, (3, 1)), np.array([np.bincount(tap, each) for each in weights]))

    @property
    def delays_us(self) -> RealArray:
        """[axis] the group delay at low frequencies, which is the centroid of the impulse response."""
        delays_s: RealArray = (self.lags_s * self.weights).sum(axis=1) / self.weights.sum(axis=1)
        return 1e6 * delays_s

    def apply(self, readouts: Readouts, position_mm: Sequence[float] | RealArray = (0.0, 0.0, 0.0)) -> Readouts:
        """Return the readouts with the played trajectory. Raises InputError unless the sample times are known.

        A scanner centres a slab at `position_mm` p from the isocentre, along slice, phase and read, by the phase of the
        nominal trajectory. That leaves `exp(-2 pi i (k_played - k_nominal) . p)` in the data, which is removed.
        """
        played = replace(readouts, trajectory_per_mm=self.played_per_mm(readouts))
        if not np.any(position_mm):
            return played
        errors_per_mm = played.trajectory_per_mm - readouts.trajectory_per_mm
        return played.turned(errors_per_mm @ (2 * np.pi * np.asarray(position_mm, np.float32)))

    def played_per_mm(self, readouts: Readouts) -> RealArray:
        """Return the played trajectory [sample, 3] alone."""
        times_s, lengths = readouts.sample_times_s, readouts.lengths
        if times_s is None:
            raise InputError("The readouts state no dwell time, without which girf_file or delays cannot be applied.")
        axes = gradient_axes(readouts)
        played = readouts.trajectory_per_mm @ axes.T
        starts, lengths = readouts.first_samples[lengths > 1], lengths[lengths > 1]
        spans = np.column_stack([lengths, times_s[starts], times_s[starts + lengths - 1]])
        _, firsts, kinds = np.unique(spans, axis=0, return_index=True, return_inverse=True)
        for kind, first in enumerate(firsts):
            index = starts[kinds.ravel() == kind] + np.arange(lengths[first])[:, None]
            stated = played[index]
            matrices = _matrices(self, times_s[index[:, 0]].astype(float).tobytes(), round(lead_in(stated[:2]), 2))
            played[index] = np.stack([matrix @ stated[..., axis] for axis, matrix in enumerate(matrices)], axis=-1)
        return played @ axes


def gradient_axes(readouts: Readouts) -> RealArray:
    """Return the float32 rotation [3, 3] from slice, phase and read to the gradients' x, y and z."""
    return (UNKNOWN_AXES if readouts.to_gradient_axes is None else readouts.to_gradient_axes).astype(np.float32)


def lead_in(first_two: RealArray) -> float:
    """Return how long the gradients were on before the first sample, in dwell times.

    `first_two` [2, readout, 3] holds each readout's first two positions. One that runs outward is taken to have begun
    at the centre of k-space. For any other, the result is infinite.
    """
    samples = samples_past_centre(first_two)
    return max(samples, 0) if samples > -0.5 else np.inf


def samples_past_centre(first_two: RealArray) -> float:
    """Return the steps by which a typical first sample has passed the centre of k-space; negative if it has yet to."""
    step = first_two[1] - first_two[0]
    return float(np.median((first_two[0] * step).sum(axis=1) / (step * step).sum(axis=1).clip(1e-30)))


@lru_cache(maxsize=16)
def _matrices(response: GradientResponse, times: bytes, lead_in_samples: float) -> list[sparse.csr_array]:
    """Return for each axis the matrix [sample, sample] that takes one readout's nominal positions to the played."""
    times_s = np.frombuffer(times)
    count, matrices = len(times_s), []
    for lags_s, weights in zip(response.lags_s, response.weights, strict=True):
        asked_s = times_s[:, None] - lags_s
        beyond_s = asked_s - asked_s.clip(times_s[0], times_s[-1])
        beyond = np.maximum(beyond_s / np.median(np.diff(times_s)), -lead_in_samples)
        columns, shares = _interpolation(np.interp(asked_s, times_s, np.arange(count)), beyond, count)
        rows = np.broadcast_to(np.arange(count)[:, None], shares.shape)
        entries = (shares * weights).astype(np.float32).ravel()
        matrices.append(sparse.csr_array((entries, (rows.ravel(), columns.ravel())), shape=(count, count)))
    return matrices


def _interpolation(places: RealArray, beyond: RealArray, count: int) -> tuple[np.ndarray, RealArray]:
    """Return the indices and weights of cubic interpolation at `places`, extrapolated linearly by `beyond` samples."""
    nodes = np.arange(min(count, 4))
    first = np.clip(np.floor(places).astype(int) - 1, 0, count - len(nodes))
    powers = np.linalg.inv(np.vander(nodes, increasing=True))
    polynomial = np.polynomial.polynomial
    shares = polynomial.polyval(places - first, powers) + beyond * polynomial.polyval(
        places - first, polynomial.polyder(powers)
    )
    return first + nodes[:, None, None], shares
