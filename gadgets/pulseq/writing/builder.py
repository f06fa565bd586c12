"""Puts blocks and cones into a `pypulseq` sequence, with each shape stored once."""

from copy import copy

import numpy as np
import pypulseq as pp

from gadgets.pulseq.grids import FORMAT, FORMAT_VERSION, INAV_MATRIX, MATRIX
from gadgets.pulseq.writing.pulses import Block, Event, Pulses, in_ticks
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.sequence.cones import AZIMUTHS, Cones, turned
from nrmc_core.sequence.design import Design

NOISE, WAIT, CONES = "noise", "trigger delay", "cones"
"""Names of windows."""

_FEWEST_NOISE_SAMPLES, _FEWEST_NOISE_READOUTS = 8192, 16


class Builder:
    """A subclass adds its blocks when it is made, and sets these two."""

    tr_s: float
    flip_degrees: float

    def __init__(self, design: Design, name: str, rotates: bool) -> None:
        """One that `rotates` adds every cone at azimuth 0, and notes its true one."""
        self.design, self.pulses, self.rotates = design, Pulses(design.hardware), rotates
        self.sequence = pp.Sequence(self.pulses.system, use_block_cache=False)
        self.azimuths: dict[int, int] = {}
        """By the number of the block."""
        self.now_s = 0.0
        self.windows_s: dict[str, tuple[float, float]] = {}
        """When each part of the sequence last began and ended."""
        self._lead_s = in_ticks(self.pulses.system.adc_dead_time)
        self._shapes: dict[tuple[Cones, int | None], Event] = {}
        self._layout: dict[Cones, tuple[IntArray, RealArray]] = {}
        definitions = {
            "Name": name, "FOV": [each / 1e3 for each in design.grid.fov_mm[::-1]], FORMAT: FORMAT_VERSION,
            MATRIX: design.grid.shape[::-1], INAV_MATRIX: design.inav_grid and design.inav_grid.shape[::-1],
        }  # fmt: skip
        for key, value in definitions.items():
            if value:
                self.sequence.set_definition(key, value)

    def add(self, window: str, *blocks: Block) -> None:
        """Blocks that follow each other under one name make one window."""
        start_s, end_s = self.windows_s.get(window, (0, -1))
        start_s = start_s if end_s == self.now_s else self.now_s
        for block in blocks:
            self.sequence.add_block(*block)
            self.now_s += self.sequence.block_durations[len(self.sequence.block_events)]
        self.windows_s[window] = start_s, self.now_s

    def segment(self, number: int) -> Block:
        """The label with which GE's interpreter tells repeating runs of blocks apart."""
        return [label("TRID", number)] * self.rotates

    def registered(self, pulse: Event, scale: float = 1, phase: float = 0) -> Event:
        """A copy with its ids in the sequence, and so quick to add again. `phase` is in radians."""
        pulse = copy(pulse)
        _, pulse.shape_IDs = self.sequence.register_rf_event(pulse)
        pulse.signal, pulse.phase_offset = scale * pulse.signal, phase
        pulse.id, _ = self.sequence.register_rf_event(pulse)
        return pulse

    def shortest_readout_block_s(self) -> float:
        design, limits = self.design, self.design.hardware.gradients
        rewind_steps = max(cones.fewest_rewind_steps(limits) for cones in (design.imaging, design.inav) if cones)
        return in_ticks(self._lead_s + design.imaging.readout_s + rewind_steps * design.imaging.raster_s)

    def add_noise(self, block_s: float) -> None:
        count = max(_FEWEST_NOISE_SAMPLES // self.design.samples, _FEWEST_NOISE_READOUTS)
        for line in range(count):
            labels = [*self.segment(1), label("NOISE", 1), label("LIN", line)]
            self.add(NOISE, [self._adc(0), pp.make_delay(block_s), *labels])

    def add_cone(
        self, window: str, cones: Cones, index: int, block_s: float, phase: float, labels: Block | None
    ) -> None:
        """A block of `block_s`, whose rewinder takes all the time that is left. Without `labels`, it has no ADC."""
        if cones not in self._layout:
            self._layout[cones] = cones.azimuths, 1e3 * cones.scales_per_mm
        azimuth, (slice_per_m, phase_per_m, read_per_m) = (each[index] for each in self._layout[cones])
        if self.rotates:
            self.azimuths[len(self.sequence.block_events) + 1], azimuth = int(azimuth), 0
        # A quarter turn earlier, the read gradient has the shape that the phase gradient has now.
        parts = (
            ("x", azimuth, read_per_m),
            ("y", (azimuth - AZIMUTHS // 4) % AZIMUTHS, phase_per_m),
            ("z", None, slice_per_m),
        )
        gradients = [self._gradient(cones, block_s, *part) for part in parts if abs(part[2]) > 1e-6]
        self.add(window, gradients + ([] if labels is None else [self._adc(phase), *labels]))

    def _adc(self, phase: float) -> Event:
        design, system = self.design, self.pulses.system
        adc: Event = pp.make_adc(design.samples, self._lead_s, dwell=design.dwell_s, phase_offset=phase, system=system)
        return adc

    def _gradient(self, cones: Cones, block_s: float, axis: str, azimuth: int | None, per_m: float) -> Event:
        """The read gradient at `azimuth` or, without one, the slice gradient. One radius is `per_m`."""
        if (cones, azimuth) not in self._shapes:
            whole = cones.balanced(round((block_s - self._lead_s) / cones.raster_s) - len(cones.waveform))
            wave = whole[:, 0] if azimuth is None else turned(whole, np.array([azimuth]))[0, :, 2]
            # Its limits are checked on the length of the whole vector.
            self._shapes[cones, azimuth] = pp.make_arbitrary_grad(
                axis, wave, 0, 0, self._lead_s, max_grad=np.inf, max_slew=np.inf, system=self.pulses.system
            )
        gradient = copy(shape := self._shapes[cones, azimuth])
        gradient.channel, gradient.waveform = axis, per_m * shape.waveform
        gradient.id, shape.shape_IDs = self.sequence.register_grad_event(gradient)
        return gradient


def label(name: str, value: int) -> Event:
    event: Event = pp.make_label(name, "SET", value)
    return event
