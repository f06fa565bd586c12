"""The paper's acquisition. Each heartbeat has a T2 preparation, a fat saturation, a ramp, the cones and an iNAV."""

from collections.abc import Iterable, Iterator
from itertools import cycle, islice

import numpy as np
import pypulseq as pp

from gadgets.pulseq.writing.builder import CONES, WAIT, Builder, label
from gadgets.pulseq.writing.pulses import COMMON_RASTER_S, Block, Event, duration_s, round_up_to_raster
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.sequence.cones import USUAL_TR_MS, Cones
from nrmc_core.sequence.design import Design, given_or
from nrmc_core.sequence.protocol_options import ProtocolOptions

DUMMY_BEATS = 2
"""The opening heartbeats that acquire nothing, so that the first acquired beat starts no more relaxed than the rest."""

_TRIGGER_S = 2e-3
"""The duration of the trigger event. It is taken out of the trigger delay, so its value does not move the cones."""


class Coronary(Builder):
    """An ECG-triggered, balanced SSFP sequence of 3D cones."""

    def __init__(self, design: Design, options: ProtocolOptions, form: str, beats: Iterable[int | None]) -> None:
        """Build the listed `beats` of the design, where None is a dummy beat, for the Pulseq format `form`.

        Raises InputError if the TR, the trigger delay or the T2 preparation is too short for the hardware.
        """
        super().__init__(design, "nrmc_cones", rotates=form == "rotations")
        pulses = self.pulses
        self.flip_degrees = given_or(options.flip_degrees, design.hardware.usual_flip_degrees)
        pulse, self._select = pulses.slab(self.flip_degrees, design.grid.fov_mm[0])
        self._select.id, _ = self.sequence.register_grad_event(self._select)
        slab_s = duration_s([pulse, self._select])
        self.tr_s = _repetition_s(options, slab_s + self.shortest_readout_block_s(), design)
        self._readout_block_s = self.tr_s - slab_s
        # A raised cosine starts and ends level, which leaves the least ringing off resonance.
        ramp = np.sin(np.pi / 2 * np.arange(1, options.ramp_pulses + 1) / (options.ramp_pulses + 1)) ** 2
        self._ramp = [self.registered(pulse, scale, np.pi * (number % 2)) for number, scale in enumerate(ramp)]
        self._full = [self.registered(pulse, 1, phase) for phase in (0, np.pi)]
        self._preparations = {
            "T2 preparation": pulses.t2_preparation(options.t2_prep_ms / 1e3) if options.t2_prep_ms else [],
            "fat saturation": pulses.fat_saturation(options.fat_degrees) if options.fat_degrees else [],
        }
        self._wait = self._wait_for_diastole(options.trigger_delay_ms / 1e3, is_adjustable=form != "1.4")

        self.add_opening(self.tr_s, lambda: self._add_beat(0))
        for beat in beats:
            self._add_beat(beat)

    def _wait_for_diastole(self, delay_s: float, is_adjustable: bool) -> Block:
        """Return the delay that starts the first cone's TR `delay_s` after the R wave.

        If it `is_adjustable`, it is the soft delay TD, which the operator can change on the console.
        """
        preparing_s = sum(duration_s(*blocks) for blocks in self._preparations.values())
        taken_s = _TRIGGER_S + preparing_s + len(self._ramp) * self.tr_s
        if delay_s < taken_s + COMMON_RASTER_S:
            raise InputError(
                f"The preparations and the ramp take {taken_s * 1e3:.1f} ms before the first cone, and "
                f"trigger_delay_ms is {delay_s * 1e3:g}. Raise it, or shorten them."
            )
        wait_s = round_up_to_raster(delay_s - taken_s)
        return [
            pp.make_soft_delay("TD", 0, -taken_s, default_duration=wait_s) if is_adjustable else pp.make_delay(wait_s)
        ]

    def _add_beat(self, beat: int | None) -> None:
        design = self.design
        trigger = pp.make_trigger("physio1", duration=_TRIGGER_S, system=self.pulses.system)
        self.add(WAIT, [trigger, *self.segment(2), label("NOISE", 0), label("PAR", beat or 0)], self._wait)
        for window, blocks in self._preparations.items():
            if blocks:
                self.add(window, *blocks)
        for pulse in self._ramp:
            self.add("ramp", [pulse, self._select, *self.segment(3)], [pp.make_delay(self._readout_block_s)])

        assert design.inav
        pulses = islice(cycle(self._full), len(self._ramp), None)
        self._add_cones(design.imaging, range(beat or 0, design.imaging.count, design.beats), pulses, beat is None)
        self._add_cones(design.inav, range(design.inav.count), pulses, beat is None)
        self.add("spoiler", [self.pulses.spoiler("z"), *self.segment(8)])

    def _add_cones(self, cones: Cones, indices: range, pulses: Iterator[Event], is_dummy: bool) -> None:
        """Append one TR for each of the cones with these `indices`. `pulses` gives excitations of alternating phase."""
        is_inav = cones is self.design.inav
        window, role = "iNAV" if is_inav else CONES, [label("NAV", is_inav), label("SET", is_inav)]
        for line, index in enumerate(indices):
            self.add(window, [pulse := next(pulses), self._select, *self.segment(4 + is_inav + 2 * is_dummy)])
            labels = None if is_dummy else [label("LIN", line), *([] if line else role)]
            self.add_cone(window, cones, index, self._readout_block_s, pulse.phase_offset, labels)


def _repetition_s(options: ProtocolOptions, shortest_s: float, design: Design) -> float:
    """Return the TR: the one asked for, or on `auto` the usual one, lengthened to `shortest_s` if need be."""
    asked_s = round_up_to_raster(given_or(options.tr_ms, USUAL_TR_MS) / 1e3)
    if options.tr_ms != AUTO and asked_s < shortest_s - 1e-9:
        limits = design.hardware.gradients
        raise InputError(
            f"Within {limits.mt_per_m:g} mT/m, {limits.t_per_m_s:g} T/m/s and a B1 of {design.hardware.b1_ut:g} uT, "
            f"a TR needs {shortest_s * 1e3:.2f} ms, and tr_ms is {options.tr_ms:g}. Raise it, or lower readout_ms."
        )
    return max(asked_s, shortest_s)
