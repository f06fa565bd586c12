"""Read a site's measured gradient impulse response function (GIRF) from a file."""

from pathlib import Path

import numpy as np

from gadgets.files.array_files import read_named_arrays
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.sequence.response import GradientResponse

_LOWEST_BANDWIDTH_HZ = 10e3
_PLAUSIBLE_GAINS = 0.9, 1.1
_LONGEST_DELAY_US = 200
"""These three limits are judgements. They catch a response in another unit, scale or origin of time."""


def load_girf(path: Path, journal: Journal) -> GradientResponse:
    """Read the array `response`, [n, 3] for x, y and z, over either `frequency_hz` or `time_us`, both [n]."""
    arrays, what = read_named_arrays(path, "girf_file"), f"girf_file {str(path)!r}"
    names = [name for name in ("frequency_hz", "time_us") if name in arrays]
    if "response" not in arrays or len(names) != 1:
        raise InputError(f"{what} must hold an array named response, and one named frequency_hz or time_us.")
    axis, values = arrays[names[0]].ravel().real.astype(float), np.squeeze(arrays["response"])
    values = values.T if values.shape == (len(axis), 3) else values
    if values.shape != (3, len(axis)) or len(axis) < 2 or len(np.unique(axis)) < len(axis):
        raise InputError(f"In {what}, response must be [{len(axis)}, 3] for x, y and z, at distinct {names[0]}.")
    if not (np.isfinite(values).all() and np.isfinite(axis).all()):
        raise InputError(f"{what} holds NaN or infinity.")

    if names == ["time_us"]:
        response = GradientResponse.of_taps(axis / 1e6, values.real)
    elif _LOWEST_BANDWIDTH_HZ <= axis.max() <= 1e7:
        rising = np.argsort(axis)[np.sort(axis) >= 0]
        response = GradientResponse.of_spectrum(axis[rising], values[:, rising])
    else:
        raise InputError(f"In {what}, frequency_hz ends at {axis.max():g}. Give it in Hz, up to 10 kHz or more.")
    gains = response.weights.sum(axis=1)
    if not _PLAUSIBLE_GAINS[0] < gains.min() <= gains.max() < _PLAUSIBLE_GAINS[1]:
        raise InputError(f"In {what}, a steady gradient has the gains {gains.round(3)}. Scale them to about 1.")
    if abs(response.delays_us).max() > _LONGEST_DELAY_US:
        raise InputError(f"{what} delays by {response.delays_us.round()} us. Check the origin of its time or phase.")
    journal.infer("girf_delays_us", response.delays_us.round(2))
    return response
