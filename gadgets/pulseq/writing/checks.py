"""Whether a scanner can play a sequence. Each check gives a line to print, or raises InputError with the limit."""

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
from nrmc_core.sequence.protocol_options import SiteOptions

_TONE_S = 0.05
"""A tone is measured over this long."""
_SAFE_MEMORY_S = 0.04
_REMEDY = "Lower max_slew, or lengthen readout_ms."


def check_sequence(built: Builder, waveforms: Waveforms, options: SiteOptions) -> Iterator[tuple[str, str]]:
    """`built` has every kind of block of the whole sequence, and its strongest cones."""
    passes, faults = built.sequence.check_timing()
    if not passes:
        raise InputError(f"The sequence fails pypulseq's timing check: {faults[0].error_type} of {faults[0].event}.")
    yield "timing", "passes pypulseq's check"
    hardware = built.design.hardware
    peaks = {
        "gradient": (np.linalg.norm(waveforms.mt_per_m, axis=1).max(), hardware.gradients.mt_per_m, "mT/m"),
        "slew": (np.linalg.norm(waveforms.t_per_m_s, axis=1).max(), hardware.gradients.t_per_m_s, "T/m/s"),
        "B1": (max(b1_ut.max() for _, b1_ut in waveforms.pulses), hardware.b1_ut, "uT"),
    }
    for name, (peak, limit, unit) in peaks.items():
        if peak > limit * (1 + 1e-6):
            raise InputError(f"The sequence needs a {name} of {peak:.4g} {unit}, over the limit of {limit:g}.")
        yield f"peak {name}", f"{peak:.1f} of {limit:g} {unit}"
    model, bands_hz = _read_asc(options.asc) if options.asc else (None, [])
    yield "stimulation", _stimulation(waveforms, model) if model else "not checked: give --asc"
    bands_hz += _parse_bands(options.resonances)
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
    """By the SAFE model, with the slab along the scanner's axes in each of the six ways. Oblique ones are not tried."""
    coils, slews = (model.x, model.y, model.z), waveforms.t_per_m_s
    # The model is slow, and has forgotten everything long before a wait is over.
    slews = slews[ndimage.maximum_filter1d(slews.any(axis=1), round(_SAFE_MEMORY_S / waveforms.step_s))]
    squares = np.array([[safe_pns_model(slew, waveforms.step_s, coil) ** 2 for coil in coils] for slew in slews.T])
    percent = max(squares[range(3), order].sum(axis=0).max() for order in permutations(range(3))) ** 0.5
    if not percent < 100:
        raise InputError(f"The gradients reach {percent:.0f}% of the site's limit for nerve stimulation. {_REMEDY}")
    return f"{percent:.0f}% of the site's limit"


def _strongest_tone(waveforms: Waveforms, centre_hz: float, width_hz: float) -> tuple[float, float]:
    """Its frequency, and its amplitude in mT/m along the worst direction, which a turned slab could give one coil."""
    window = signal.get_window("hann", round(_TONE_S / waveforms.step_s))
    # Between two lines of the spectrum, a tone would be missed by up to 15%.
    frequencies_hz = centre_hz + width_hz * np.linspace(-0.5, 0.5, 2 + int(min(4 * _TONE_S * width_hz, 400)))
    waves = window[:, None] * np.exp(-2j * np.pi * waveforms.step_s * np.outer(np.arange(len(window)), frequencies_hz))
    pieces = np.lib.stride_tricks.sliding_window_view(waveforms.mt_per_m, len(window), axis=0)[:: len(window) // 4]
    vectors = 2 * (pieces @ waves) / window.sum()
    major_axes = np.sqrt(((abs(vectors) ** 2).sum(axis=1) + abs((vectors**2).sum(axis=1))) / 2).max(axis=0)
    return frequencies_hz[major_axes.argmax()], major_axes.max()


def _parse_bands(text: str) -> list[tuple[float, float]]:
    number = r"([0-9]{1,5}(?:\.[0-9]+)?)"
    bands = [re.fullmatch(f"{number}:{number}", word) for word in re.findall(r"[^,;\s]+", text)]
    if not all(bands):
        raise InputError(f"Setting resonances cannot be {text!r:.60}: give centre:width in Hz, as in 700:100,1164:250.")
    return [(float(band[1]), float(band[2])) for band in bands if band]


def _read_asc(path: str) -> tuple[SimpleNamespace | None, list[tuple[float, float]]]:
    """The stimulation model and the acoustic bands. A file may hold either alone."""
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
