"""Check that a scanner can play a sequence: its timing, peaks, nerve stimulation and acoustic resonances."""

import contextlib
import io
import re
from collections.abc import Iterator
from itertools import permutations
from types import SimpleNamespace

import numpy as np
from pypulseq.utils.safe_pns_prediction import safe_hw_check, safe_pns_model
from pypulseq.utils.siemens.asc_to_hw import asc_to_acoustic_resonances, asc_to_hw
from pypulseq.utils.siemens.readasc import readasc
from scipy import ndimage, signal

from gadgets.pulseq.writing.builder import Builder
from gadgets.pulseq.writing.waveforms import Waveforms
from nrmc_core.errors import InputError
from nrmc_core.sequence.design import Hardware
from nrmc_core.sequence.protocol_options import SiteOptions

_TONE_WINDOW_S = 0.05
"""The window over which a tone is measured.

It is a judgement. It spans about nine TRs of 5.5 ms, and its spectral lines are 20 Hz apart, finer than a resonance.
"""
_SAFE_MEMORY_S = 0.04
"""The width of the stretch that is kept around each gradient ramp for the SAFE model.

It must be long against the time constants of the model's filters. A longer one only costs time.
"""
_REMEDY = "Lower max_slew, or lengthen readout_ms."


def check_sequence(built: Builder, waveforms: Waveforms, options: SiteOptions) -> Iterator[tuple[str, str]]:
    """Yield the name and the outcome of each check. Raises InputError, which states the limit, at the first failure.

    `built` may be a short sample, if it has every kind of block of the whole sequence, and its strongest cones.
    """
    passes, faults = built.sequence.check_timing()
    if not passes:
        raise InputError(f"The sequence fails pypulseq's timing check: {faults[0].error_type} of {faults[0].event}.")
    yield "timing", "passes pypulseq's check"
    yield from _check_peaks(waveforms, built.design.hardware)
    model, bands_hz = _read_asc(options.asc) if options.asc else (None, [])
    yield "stimulation", _stimulation(waveforms, model) if model else "not checked: give --asc"
    yield from _check_resonances(waveforms, bands_hz + _parse_bands(options.resonances), options)


def _check_peaks(waveforms: Waveforms, hardware: Hardware) -> Iterator[tuple[str, str]]:
    """Check the peak gradient, slew rate and B1. Gradients count as vectors, so the result holds for any slab."""
    peaks = {
        "gradient": (np.linalg.norm(waveforms.mt_per_m, axis=1).max(), hardware.gradients.mt_per_m, "mT/m"),
        "slew": (np.linalg.norm(waveforms.t_per_m_s, axis=1).max(), hardware.gradients.t_per_m_s, "T/m/s"),
        "B1": (max(b1_ut.max() for _, b1_ut in waveforms.pulses), hardware.b1_ut, "uT"),
    }
    for name, (peak, limit, unit) in peaks.items():
        if peak > limit * (1 + 1e-6):
            raise InputError(f"The sequence needs a {name} of {peak:.4g} {unit}, over the limit of {limit:g}.")
        yield f"peak {name}", f"{peak:.1f} of {limit:g} {unit}"


def _check_resonances(
    waveforms: Waveforms, bands_hz: list[tuple[float, float]], options: SiteOptions
) -> Iterator[tuple[str, str]]:
    """Check the strongest gradient tone in each acoustic resonance. `bands_hz` holds their centres and widths."""
    if not bands_hz:
        yield "acoustic resonances", "not checked: give --asc or --resonances"
    for centre_hz, width_hz in bands_hz:
        band = f"{centre_hz - width_hz / 2:g} to {centre_hz + width_hz / 2:g} Hz"
        tone_hz, tone = _strongest_tone(waveforms, centre_hz, width_hz)
        if tone > options.resonance_limit:
            raise InputError(
                f"The gradients hold a tone of {tone:.1f} mT/m at {tone_hz:.0f} Hz, in the acoustic resonance from "
                f"{band}. The limit, resonance_limit, is {options.resonance_limit:g}. Change tr_ms or readout_ms."
            )
        yield (
            f"resonance, {band}",
            f"a tone of {tone:.1f} mT/m at {tone_hz:.0f} Hz; the limit is {options.resonance_limit:g}",
        )


def _stimulation(waveforms: Waveforms, model: SimpleNamespace) -> str:
    """Check peripheral nerve stimulation by the SAFE model, and return its share of the limit as text.

    The stimulation is the root of the sum of squares over the three gradient coils. The slab is tried along the
    scanner's axes in each of the six ways; oblique slabs are not tried.
    """
    coils, slews = (model.x, model.y, model.z), waveforms.t_per_m_s
    # The model is slow, and has forgotten everything long before a wait is over.
    slews = slews[ndimage.maximum_filter1d(slews.any(axis=1), round(_SAFE_MEMORY_S / waveforms.step_s))]
    squares = np.array([[safe_pns_model(slew, waveforms.step_s, coil) ** 2 for coil in coils] for slew in slews.T])
    percent = max(squares[range(3), order].sum(axis=0).max() for order in permutations(range(3))) ** 0.5
    if not percent < 100:
        raise InputError(f"The gradients reach {percent:.0f}% of the site's limit for nerve stimulation. {_REMEDY}")
    return f"{percent:.0f}% of the site's limit"


def _strongest_tone(waveforms: Waveforms, centre_hz: float, width_hz: float) -> tuple[float, float]:
    """Return the frequency in Hz and the amplitude in mT/m of the gradients' strongest tone within a band.

    A short-time Fourier transform with a Hann window gives a complex vector v for each time and frequency. The gradient
    at that frequency traces an ellipse, and a rotated slab could put its major axis on one coil, so that is the
    amplitude:

        amplitude = sqrt((sum(|v|**2) + |sum(v**2)|) / 2)
    """
    window = signal.get_window("hann", round(_TONE_WINDOW_S / waveforms.step_s))
    # Between two lines of the spectrum, a tone would be missed by up to 15%.
    frequencies_hz = centre_hz + width_hz * np.linspace(-0.5, 0.5, 2 + int(min(4 * _TONE_WINDOW_S * width_hz, 400)))
    waves = window[:, None] * np.exp(-2j * np.pi * waveforms.step_s * np.outer(np.arange(len(window)), frequencies_hz))
    pieces = np.lib.stride_tricks.sliding_window_view(waveforms.mt_per_m, len(window), axis=0)[:: len(window) // 4]
    vectors = 2 * (pieces @ waves) / window.sum()
    major_axes = np.sqrt(((abs(vectors) ** 2).sum(axis=1) + abs((vectors**2).sum(axis=1))) / 2).max(axis=0)
    return frequencies_hz[major_axes.argmax()], major_axes.max()


def _parse_bands(text: str) -> list[tuple[float, float]]:
    """Parse the option `resonances`, such as "700:100,1164:250", into centres and widths in Hz."""
    number = r"([0-9]{1,5}(?:\.[0-9]+)?)"
    bands = [re.fullmatch(f"{number}:{number}", word) for word in re.findall(r"[^,;\s]+", text)]
    if not all(bands):
        raise InputError(f"Setting resonances cannot be {text!r:.60}: give centre:width in Hz, as in 700:100,1164:250.")
    return [(float(band[1]), float(band[2])) for band in bands if band]


def _read_asc(path: str) -> tuple[SimpleNamespace | None, list[tuple[float, float]]]:
    """Return the SAFE model and the acoustic resonances from a Siemens .asc file, which may hold only one of them."""
    try:
        values, _ = readasc(path)
    except OSError as error:
        raise InputError(f"Cannot read {path!r}: {error.strerror}.") from None
    except (RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path!r} is no Siemens .asc file that pypulseq reads: {error!s:.160}") from None
    model, bands_hz = None, []
    with contextlib.suppress(LookupError, TypeError, ValueError), contextlib.redirect_stdout(io.StringIO()):
        safe_hw_check(found := asc_to_hw(values))
        model = found
    with contextlib.suppress(LookupError, TypeError):
        bands_hz = [(band["frequency"], band["bandwidth"]) for band in asc_to_acoustic_resonances(values)]
    if not (model or bands_hz):
        raise InputError(f"{path!r} has neither a whole stimulation model nor acoustic resonances.")
    return model, bands_hz
