"""Lay out the blocks of a Pulseq file in time, and integrate their gradients.

The gradient area is the integral of the gradient in Hz/m over time, so it is a position in k-space, in cycles per m.
"""

import numpy as np

from gadgets.mrd.limits import LIMITS, require_within
from gadgets.pulseq.events import read_adcs, read_gradients, read_pulses
from gadgets.pulseq.extensions import read_extensions
from gadgets.pulseq.rows import rows_of, unique_rows, with_row_0
from gadgets.pulseq.sections import Sections
from gadgets.pulseq.shapes import Shapes
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.errors import InputError


class Blocks:
    """The timing and events of every block. Vectors are Pulseq's (x, y, z), and times leave out waits for triggers."""

    def __init__(self, sections: Sections, resonance_hz: float | None) -> None:
        require_within(sections.bodies["[BLOCKS]"].count(b"\n"), LIMITS.sequence_blocks, "It has {} blocks")
        shapes, table = Shapes(sections), sections.table("[BLOCKS]", 7 if sections.version == (1, 2) else 8)
        if not len(table):
            raise InputError("It has no blocks.")
        self.gradients, self.pulses = read_gradients(sections, shapes), read_pulses(sections, shapes, resonance_hz)
        self.adcs = read_adcs(sections, resonance_hz)
        self.extensions = read_extensions(sections, table[:, 7:].sum(axis=1))
        self.pulse = rows_of(self.pulses.ids, table[:, 2], "RF pulse")
        self.gradient = rows_of(self.gradients.ids, table[:, 3:6], "gradient")
        self.adc = rows_of(self.adcs.ids, table[:, 6], "ADC")
        """`pulse` [block], `gradient` [block, 3] and `adc` [block] are each block's rows in the tables of events."""
        if sections.version >= (1, 4):
            self.duration_s = table[:, 1] * sections.raster_s("BlockDurationRaster")
        else:
            self.duration_s = self._longest_event_s(sections, table[:, 1])
        self.start_s = self.duration_s.cumsum() - self.duration_s
        whole_s = np.array([each.area_s(each.times_s[-1:]) for each in self.gradients.waveforms])
        areas_per_m = self.scaled(np.arange(len(table)), whole_s[self.gradients.waveform[self.gradient], 0][:, None])
        self.start_per_m = areas_per_m[:, 0].cumsum(axis=0) - areas_per_m[:, 0]
        """[block, 3] the gradient area from the start of the sequence to the start of each block."""

    def areas_per_m(self, blocks: IntArray, times_s: RealArray, which: IntArray) -> RealArray:
        """Return the gradient area [block, time, 3] from the start of the sequence to chosen times within `blocks`.

        Many blocks share their times, so `times_s` is [row, time], and `which` [block] gives each block's row.
        """
        waveforms = self.gradients.waveform[self.gradient[blocks]]
        pairs, pair = unique_rows(waveforms.ravel(), np.repeat(which, 3))
        areas_s = [self.gradients.waveforms[waveform].area_s(times_s[row]) for waveform, row in pairs.astype(np.intp)]
        unscaled_s = np.reshape(areas_s, (-1, times_s.shape[1]))[pair.reshape(-1, 3)].swapaxes(1, 2)
        return self.start_per_m[blocks, None] + self.scaled(blocks, unscaled_s)

    def scaled(self, blocks: IntArray, unscaled: RealArray) -> RealArray:
        """Apply the blocks' gradient amplitudes and rotations to `unscaled` [block, time, 3], made at amplitude 1."""
        scaled = unscaled * self.gradients.amplitude_hz_per_m[self.gradient[blocks]][:, None]
        if len(self.extensions.rotations) == 1:
            return scaled
        return scaled @ self.extensions.rotations[self.extensions.rotation[blocks]].swapaxes(1, 2)

    def _longest_event_s(self, sections: Sections, delay_ids: RealArray) -> RealArray:
        """Return each block's duration for formats before 1.4, in which a block lasts as long as its longest event."""
        ids, delays_us = with_row_0(sections.table("[DELAYS]", 2)).T
        ends_s = np.array([each.times_s[-1] for each in self.gradients.waveforms])[self.gradients.waveform]
        events_s = [
            delays_us[rows_of(ids, delay_ids, "delay")] / 1e6,
            self.pulses.end_s[self.pulse],
            ends_s[self.gradient].max(axis=1),
            (self.adcs.delay_s + self.adcs.samples * self.adcs.dwell_s)[self.adc],
            self.extensions.trigger_end_s,
        ]
        longest_s: RealArray = np.max(events_s, axis=0)
        return longest_s
