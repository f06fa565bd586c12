"""A Pulseq file as a list of readouts, whose trajectories are computed one at a time, on demand.

`pypulseq` would compute them all at once, in several GB, and reads neither rotations nor every older file.
"""

from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from gadgets.mrd.limits import LIMITS, require_within
from gadgets.pulseq.blocks import Blocks
from gadgets.pulseq.echoes import follow_pulses
from gadgets.pulseq.events import Waveform
from gadgets.pulseq.rows import unique_rows
from gadgets.pulseq.sections import Sections, read_sections
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.errors import InputError

_OUTLINE = np.linspace(0, 1, 9)
"""The fractions of a readout at which its outline is sampled. An odd count includes the middle of a symmetric echo."""
_WAVEFORMS_REMEMBERED = 1024
"""The integrated waveforms that are cached. It affects only speed and memory."""


class Sequence:
    """The readouts of a Pulseq file. Arrays are [readout], and vectors are Pulseq's (x, y, z)."""

    def __init__(self, sections: Sections, resonance_hz: float | None) -> None:
        self.blocks = blocks = Blocks(sections, resonance_hz)
        self.sections = replace(sections, bodies={})
        self._block = block = np.flatnonzero(blocks.adc)
        if not len(block):
            raise InputError("It has no ADC, and so acquires nothing.")
        require_within(len(block), LIMITS.readouts, "It has {} readouts")
        adcs, row = blocks.adcs, blocks.adc[block]
        self.samples, self.dwell_s = adcs.samples[row], adcs.dwell_s[row]
        self.start_s = blocks.start_s[block] + adcs.delay_s[row]
        self.labels = {name: values[block] for name, values in blocks.extensions.labels.items()}
        self.triggers = blocks.extensions.awaits_trigger.cumsum()[block]
        """The number of triggers that were waited for before each readout."""

        timings, self._timing = unique_rows(adcs.delay_s[row], self.dwell_s, self.samples)
        delays_s, dwells_s, counts = timings.T[..., None]
        areas_per_m = blocks.areas_per_m(block, delays_s + dwells_s * (0.5 + (counts - 1) * _OUTLINE), self._timing)
        self.echoes = follow_pulses(blocks, self.start_s + self.samples * self.dwell_s / 2, areas_per_m)
        self.outline_per_m = (areas_per_m - self.echoes.origin_per_m[:, None]).astype(np.float32)
        """[readout, point, 3] k at a few evenly spaced times from the first sample to the last."""
        self.phase = self.echoes.phase - adcs.phase[row]
        """The RF phase minus the receiver's, in radians. It is NaN where the receiver shifts the field of view."""
        self._areas_s = lru_cache(_WAVEFORMS_REMEMBERED)(partial(_areas_s, blocks.gradients.waveforms, timings))

    def __len__(self) -> int:
        return len(self.samples)

    def label(self, name: str) -> IntArray:
        """Return a label's value [readout]. A label that the file never sets is zero."""
        return self.labels[name] if name in self.labels else np.zeros(len(self), np.intp)

    def trajectory_per_m(self, readout: int) -> RealArray:
        """Return one readout's k-space positions, [sample, 3] float32 in cycles per m."""
        blocks, block = self.blocks, self._block[readout : readout + 1]
        waveforms = blocks.gradients.waveform[blocks.gradient[block[0]]].tolist()
        unscaled_s = np.column_stack([self._areas_s(each, int(self._timing[readout])) for each in waveforms])
        start_per_m = blocks.start_per_m[block[0]] - self.echoes.origin_per_m[readout]
        trajectory: RealArray = (start_per_m + blocks.scaled(block, unscaled_s[None])[0]).astype(np.float32)
        return trajectory


def read_sequence(path: Path, resonance_hz: float | None = None) -> Sequence:
    """Read a Pulseq file, whose offsets in ppm are of `resonance_hz`. An InputError names the file and its fault."""
    try:
        return Sequence(read_sections(path), resonance_hz)
    except InputError as error:
        raise type(error)(f"Cannot read the sequence {str(path)!r}. {error}") from None


def _areas_s(waveforms: list[Waveform], timings: RealArray, waveform: int, timing: int) -> RealArray:
    """Return the integral [sample] of a waveform of amplitude 1 up to the middle of each sample's dwell time."""
    delay_s, dwell_s, samples = timings[timing]
    return waveforms[waveform].area_s(delay_s + dwell_s * (np.arange(samples) + 0.5)).astype(np.float32)
