"""Add blocks and cones to a `pypulseq` sequence, so that each gradient shape is stored only once."""

import math
from collections.abc import Callable
from copy import copy

import numpy as np
import pypulseq as pp

from gadgets.pulseq.grids import FORMAT, FORMAT_VERSION, INAV_MATRIX, MATRIX
from gadgets.pulseq.writing.pulses import Block, Event, Pulses, round_up_to_raster
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.sequence.cones import AZIMUTHS, Cones, turned
from nrmc_core.sequence.design import Design

GAIN, NOISE, WAIT, CONES = "receive gain", "noise", "trigger delay", "cones"
"""The names of four windows. A window is a named span of time, which is printed and drawn."""

_FEWEST_NOISE_SAMPLES, _FEWEST_NOISE_READOUTS = 8192, 16
"""The size of the noise measurement. 8192 samples give each coil's variance to about 1%, as 1 / sqrt(8192)."""
_DECAY_S = 1.0
"""The wait before noise is measured after any signal. It is a judgement of several times the T2 of blood."""
_NO_REACH_PER_M = 1e-6
"""A gradient that reaches no further is left out. GE's interpreter wants the same events in every run of a segment, so
for that it gets this reach: at exactly zero, `pypulseq` would lose its shape."""


class Builder:
    """The base of a sequence. A subclass adds its blocks in its constructor, and sets `tr_s` and `flip_degrees`."""

    tr_s: float
    flip_degrees: float

    def __init__(self, design: Design, name: str, rotates: bool) -> None:
        """With `rotates`, every cone is added at azimuth 0, and is turned by a rotation extension when it is saved."""
        self.design, self.pulses, self.rotates = design, Pulses(design.hardware), rotates
        self.sequence = pp.Sequence(self.pulses.system, use_block_cache=False)
        self.azimuths: dict[int, int] = {}
        """The true azimuth of each rotated cone, in steps of 1 / `AZIMUTHS` of a turn, by the number of its block."""
        self.now_s = 0.0
        self.windows_s: dict[str, tuple[float, float]] = {}
        """The start and end of the latest occurrence of each window."""
        self._lead_s = round_up_to_raster(self.pulses.system.adc_dead_time)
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
        """Append `blocks` to the sequence. Consecutive calls with the same name extend one window."""
        start_s, end_s = self.windows_s.get(window, (0, -1))
        start_s = start_s if end_s == self.now_s else self.now_s
        for block in blocks:
            self.sequence.add_block(*block)
            self.now_s += self.sequence.block_durations[len(self.sequence.block_events)]
        self.windows_s[window] = start_s, self.now_s

    def segment(self, number: int) -> Block:
        """Return the label TRID, by which GE's interpreter knows repeating runs of blocks; nothing unless `rotates`."""
        return [label("TRID", number)] * self.rotates

    def registered(self, pulse: Event, scale: float = 1, phase: float = 0) -> Event:
        """Return a copy of an RF pulse with this amplitude `scale` and `phase` in radians.

        It is registered with the sequence, so that adding it to many blocks is quick.
        """
        pulse = copy(pulse)
        _, pulse.shape_IDs = self.sequence.register_rf_event(pulse)
        pulse.signal, pulse.phase_offset = scale * pulse.signal, phase
        pulse.id, _ = self.sequence.register_rf_event(pulse)
        return pulse

    def shortest_readout_block_s(self) -> float:
        """Return the time that the ADC's dead time, a cone and the quickest possible rewinder take together."""
        design, limits = self.design, self.design.hardware.gradients
        rewind_steps = max(cones.fewest_rewind_steps(limits) for cones in (design.imaging, design.inav) if cones)
        return round_up_to_raster(self._lead_s + design.imaging.readout_s + rewind_steps * design.imaging.raster_s)

    def add_opening(self, block_s: float, add_signal: Callable[[], None]) -> None:
        """Append the noise readouts, in blocks of `block_s` with neither RF nor gradients.

        GE's interpreter sets the receive gain on the first readouts, and a gain that suits noise would clip the scan.
        So for GE, `add_signal` first appends some readouts, which the label REF keeps out of the image.
        """
        if self.design.hardware.is_ge:
            self.add(GAIN, [pp.make_delay(block_s), *self.segment(9), label("REF", 1)])
            add_signal()
            self.add(GAIN, [pp.make_delay(_DECAY_S), *self.segment(9), label("REF", 0)])
        count = max(_FEWEST_NOISE_SAMPLES // self.design.samples, _FEWEST_NOISE_READOUTS)
        for line in range(count):
            labels = [*self.segment(1), label("NOISE", 1), label("LIN", line)]
            self.add(NOISE, [self._adc(0), pp.make_delay(block_s), *labels])

    def add_cone(
        self, window: str, cones: Cones, index: int, block_s: float, phase: float, labels: Block | None
    ) -> None:
        """Append a block of `block_s` that plays the cone `index` and then rewinds it in all the time that is left.

        `phase` is the receiver's, in radians. If `labels` is None, the block is a dummy and has no ADC.
        """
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
        gradients = [
            self._gradient(cones, block_s, axis, turn, math.copysign(max(abs(per_m), _NO_REACH_PER_M), per_m))
            for axis, turn, per_m in parts
            if self.rotates or abs(per_m) > _NO_REACH_PER_M
        ]
        self.add(window, gradients + ([] if labels is None else [self._adc(phase), *labels]))

    def _adc(self, phase: float) -> Event:
        design, system = self.design, self.pulses.system
        adc: Event = pp.make_adc(design.samples, self._lead_s, dwell=design.dwell_s, phase_offset=phase, system=system)
        return adc

    def _gradient(self, cones: Cones, block_s: float, axis: str, azimuth: int | None, per_m: float) -> Event:
        """Return the read gradient of a cone at `azimuth`, or the slice gradient if that is None.

        The shared shape is for a cone of radius 1, and `per_m` scales it to this cone's reach.
        """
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
    """Return the event that sets a Pulseq label to `value`."""
    event: Event = pp.make_label(name, "SET", value)
    return event
