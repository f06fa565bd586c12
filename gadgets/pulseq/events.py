"""Read the gradients, RF pulses and ADCs of a Pulseq file into tables that are alike for every format.

Times are in s from the start of a block. Each table has a row 0 that stands for no event.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gadgets.mrd.limits import LIMITS, require_within
from gadgets.pulseq.rows import unique_rows, with_row_0
from gadgets.pulseq.sections import Sections, parse_table
from gadgets.pulseq.shapes import Shapes
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.errors import InputError

UNDEFINED, EXCITATION, REFOCUSING, OTHER = range(4)
"""The uses of an RF pulse. `OTHER` covers inversion, saturation and preparation."""

_USES = bytes.maketrans(b"uerispo", b"0123333")
"""Translates the letter by which format 1.5 states a pulse's use into one of those numbers."""
_OFFSETS = "frequency", "phase"
_OVERSAMPLED = -1
"""The ID of a time shape that marks a gradient as sampled at twice the raster's rate."""
_COLUMNS = {
    "[RF]": {
        (1, 2): "id amplitude magnitudes phases delay frequency phase",
        (1, 4): "id amplitude magnitudes phases times delay frequency phase",
        (1, 5): "id amplitude magnitudes phases times centre delay frequency_ppm phase_ppm frequency phase use",
    },
    "[GRADIENTS]": {
        (1, 2): "id amplitude shape delay",
        (1, 4): "id amplitude shape times delay",
        (1, 5): "id amplitude first last shape times delay",
    },
    "[TRAP]": {(1, 2): "id amplitude rise flat fall delay"},
    "[ADC]": {
        (1, 2): "id samples dwell delay frequency phase",
        (1, 5): "id samples dwell delay frequency_ppm phase_ppm frequency phase modulation",
    },
}
"""The columns of each section, keyed by the first format that has them."""


class Waveform(NamedTuple):
    """A piecewise linear gradient of amplitude 1, given by its corners. It is zero before and after them."""

    times_s: RealArray
    values: RealArray

    def area_s(self, times_s: RealArray) -> RealArray:
        """Return the exact integral of the waveform from its start up to each of `times_s`."""
        corners_s, values = self
        areas_s = np.concatenate([[0], np.cumsum(np.diff(corners_s) * (values[1:] + values[:-1]) / 2)])
        within_s = times_s.clip(corners_s[0], corners_s[-1])
        before = np.searchsorted(corners_s, within_s, "right") - 1
        mean = (values[before] + np.interp(within_s, corners_s, values)) / 2
        area_s: RealArray = areas_s[before] + (within_s - corners_s[before]) * mean
        return area_s


@dataclass(frozen=True)
class Gradients:
    """The trapezoids and arbitrary gradients. Arrays are [gradient]."""

    ids: RealArray
    amplitude_hz_per_m: RealArray
    waveform: IntArray
    """Each gradient's index in `waveforms`, which many gradients share."""
    waveforms: list[Waveform]


@dataclass(frozen=True)
class Pulses:
    """The RF pulses. Arrays are [pulse], and `degrees` is the flip angle."""

    ids: RealArray
    centre_s: RealArray
    end_s: RealArray
    degrees: RealArray
    slice_hz: RealArray
    """The frequency offset that moves the slice. One in ppm does not: it tunes the pulse to a species, such as fat."""
    phase: RealArray
    """The phase at the pulse's centre, in radians."""
    use: IntArray


@dataclass(frozen=True)
class Adcs:
    """The ADC events. Arrays are [ADC]."""

    ids: RealArray
    samples: IntArray
    dwell_s: RealArray
    delay_s: RealArray
    phase: RealArray
    """The receiver's phase in radians, or NaN if a frequency offset or phase modulation shifts the field of view."""


def read_gradients(sections: Sections, shapes: Shapes) -> Gradients:
    trapezoid, free = _read_columns(sections, "[TRAP]"), _read_columns(sections, "[GRADIENTS]")
    spans_us, of_trapezoid = unique_rows(*(trapezoid[name] for name in ("delay", "rise", "flat", "fall")))
    if (spans_us < 0).any():
        raise InputError("Its [TRAP] holds a negative time.")
    waveforms = [Waveform(np.cumsum(each) / 1e6, np.array([0.0, 1, 1, 0])) for each in spans_us]
    kinds, of_free = unique_rows(*(free[name][1:] for name in ("shape", "times", "delay")))
    require_within(sum(len(shapes[shape]) for shape in kinds[:, 0]), LIMITS.shape_samples, "It plays {} shape samples")
    step_s = sections.raster_s("GradientRasterTime")
    shared_s: dict[tuple[int, float, float], RealArray] = {}
    for shape, times, delay_us in kinds:
        corners, values = _corners(shapes[shape], times, shapes)
        times_s = shared_s.setdefault((len(corners), times, delay_us), delay_us / 1e6 + corners * step_s)
        waveforms.append(Waveform(times_s, values))
    ids, amplitudes = (np.concatenate([trapezoid[name], free[name][1:]]) for name in ("id", "amplitude"))
    return Gradients(ids, amplitudes, np.concatenate([of_trapezoid, len(spans_us) + of_free]), waveforms)


def read_pulses(sections: Sections, shapes: Shapes, resonance_hz: float | None) -> Pulses:
    given = _with_ppm_added(in_file := _read_columns(sections, "[RF]"), resonance_hz)
    step_s = sections.raster_s("RadiofrequencyRasterTime")
    kinds, kind = unique_rows(*(given[name][1:] for name in ("magnitudes", "phases", "times")))
    require_within(sum(len(shapes[shape]) for shape in kinds[:, 0]), LIMITS.shape_samples, "It plays {} shape samples")
    measures = np.array([np.zeros(4), *(_measure_pulse(shapes, *each) for each in kinds)]) * [step_s, step_s, step_s, 1]
    peak_s, length_s, area_s, own_phase = measures[np.concatenate([[0], kind + 1])].T
    delay_s = given["delay"] / 1e6
    centre_s = given["centre"] / 1e6 if sections.version >= (1, 5) else peak_s
    phase = given["phase"] + own_phase + np.angle(given["amplitude"]) + 2 * np.pi * given["frequency"] * centre_s
    degrees, use = 360 * abs(given["amplitude"]) * area_s, given["use"].astype(np.intp)
    return Pulses(given["id"], delay_s + centre_s, delay_s + length_s, degrees, in_file["frequency"], phase, use)


def read_adcs(sections: Sections, resonance_hz: float | None) -> Adcs:
    given = _with_ppm_added(_read_columns(sections, "[ADC]"), resonance_hz)
    if (given["samples"][1:] < 1).any() or (given["dwell"][1:] <= 0).any():
        raise InputError("Its [ADC] has an event without samples, or without a dwell time.")
    require_within(int(given["samples"].max()), LIMITS.samples, "An ADC has {} samples")
    phase = np.where((given["frequency"] != 0) | (given["modulation"] != 0), np.nan, given["phase"])
    return Adcs(given["id"], given["samples"].astype(np.intp), given["dwell"] / 1e9, given["delay"] / 1e6, phase)


def _read_columns(sections: Sections, title: str) -> dict[str, RealArray]:
    """Return a section's columns by name, each with a row 0. Columns that the file's format lacks are zero."""
    forms, body = _COLUMNS[title], sections.bodies.get(title, b"")
    names = forms[max(since for since in forms if since <= sections.version)].split()
    if "use" in names:  # The only letter among numbers.
        body = b"\n".join(line[:-1] + line[-1:].translate(_USES) for line in map(bytes.strip, body.splitlines()))
    table = with_row_0(parse_table(body, title, len(names)))
    return dict.fromkeys(forms[max(forms)].split(), np.zeros(len(table))) | dict(zip(names, table.T, strict=True))


def _with_ppm_added(given: dict[str, RealArray], resonance_hz: float | None) -> dict[str, RealArray]:
    """Return the columns with the offsets that scale with the field, in Hz and radians per MHz, added to the others."""
    matters = given.get("use", np.zeros(len(given["id"]))) != OTHER
    if resonance_hz is None and (given["frequency_ppm"][matters].any() or given["phase_ppm"][matters].any()):
        raise InputError("It has offsets in ppm, and the scan's header states no H1resonanceFrequency_Hz.")
    return given | {name: given[name] + given[f"{name}_ppm"] * (resonance_hz or 0) / 1e6 for name in _OFFSETS}


def _corners(values: RealArray, times: float, shapes: Shapes) -> tuple[RealArray, RealArray]:
    """Return the corners' times, in raster steps, and values for an arbitrary gradient with the time shape `times`.

    Without a time shape, the samples lie in the middle of each step. Both ends are then extended level, so that the
    area is the sum of the samples, which is what sequence designs count on.
    """
    count = len(values)
    if times == _OVERSAMPLED:
        return np.arange(count + 2) / 2, np.pad(values, 1, "reflect", reflect_type="odd")
    if times:
        return shapes.times(times, count), values
    return (np.arange(count + 2) - 0.5).clip(0, count), np.pad(values, 1, "edge")


def _measure_pulse(shapes: Shapes, magnitudes: float, phases: float, times: float) -> RealArray:
    """Return a pulse's time of peak, length and area at amplitude 1, in raster steps, and its phase at that peak."""
    magnitude, turns = shapes[magnitudes], shapes[phases] if phases else 0 * shapes[magnitudes]
    if len(turns) != len(magnitude):
        raise InputError(f"Its shapes {magnitudes:.0f} and {phases:.0f} make one pulse, but differ in length.")
    steps, signal = shapes.times(times, len(magnitude)), magnitude * np.exp(2j * np.pi * turns)
    peaks = np.flatnonzero(abs(magnitude) >= 0.99999 * abs(magnitude).max())
    area = np.trapezoid(signal, steps) if times else signal.sum()
    phase = np.angle(signal[peaks[len(peaks) // 2]])
    return np.array([steps[peaks[[0, -1]]].mean(), np.ceil(steps[-1]), abs(area), phase])
