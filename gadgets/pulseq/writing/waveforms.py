"""The gradients and B1 of a built sequence over time, for its checks and its picture."""

from dataclasses import dataclass

import numpy as np

from gadgets.pulseq.writing.builder import Builder
from nrmc_core.arrays import RealArray
from nrmc_core.sequence.gradients import HZ_PER_TESLA


@dataclass(frozen=True)
class Waveforms:
    """A sequence's gradients and RF pulses over time. The times leave out the waits for triggers."""

    times_s: RealArray
    """[step] the middle of each step of the gradient raster."""
    mt_per_m: RealArray
    """[step, 3] the gradient along x, y and z."""
    pulses: list[tuple[RealArray, RealArray]]
    """For each RF pulse, its sample times in s and the magnitude of its B1 in uT."""

    @staticmethod
    def of(built: Builder) -> "Waveforms":
        sequence, step_s = built.sequence, built.design.hardware.gradients.raster_s
        times_s = (np.arange(round(built.now_s / step_s)) + 0.5) * step_s
        hz_per_m = np.column_stack([np.interp(times_s, at, values, 0, 0) for at, values in sequence.waveforms()])
        starts_s = np.cumsum([0, *sequence.block_durations.values()])
        with_pulse = (
            (number, sequence.get_block(number).rf) for number, row in sequence.block_events.items() if row[1]
        )
        pulses = [
            (starts_s[number - 1] + rf.delay + rf.t, abs(rf.signal) / HZ_PER_TESLA * 1e6) for number, rf in with_pulse
        ]
        return Waveforms(times_s, hz_per_m / HZ_PER_TESLA * 1e3, pulses)

    @property
    def step_s(self) -> float:
        return float(2 * self.times_s[0])

    @property
    def t_per_m_s(self) -> RealArray:
        """[step - 1, 3] the slew rate."""
        return np.diff(self.mt_per_m, axis=0) / 1e3 / self.step_s
