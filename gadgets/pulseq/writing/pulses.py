"""The RF pulses and spoilers, as `pypulseq` blocks. Each pulse is as short as the limit of B1 allows."""

import math
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
import pypulseq as pp

from nrmc_core.errors import InputError
from nrmc_core.sequence.design import Hardware
from nrmc_core.sequence.gradients import FAT_PPM, HZ_PER_TESLA

Event: TypeAlias = SimpleNamespace
Block: TypeAlias = list[Event]

TICK_S = 20e-6
"""A multiple of every maker's rasters."""
_SLAB_SHARE = 0.8
"""Of the field of view's thickness, at half the flip angle. The rest holds the slab's edges."""

_SLAB_LOBES, _SLAB_APODISATION = 6, 0.3
_FAT_BANDWIDTH, _FAT_LENGTH = 0.8, 2.4
"""As a share of fat's offset, and in periods of that bandwidth."""
_DERATING = 0.5
"""Of the limits, for gradients that encode nothing."""
_SPOILER_S, _STRONGEST_SPOILER_MT_PER_M = 3e-3, 15.0
_MLEV_PHASES = 0, 0, np.pi, np.pi


def pulseq_system(hardware: Hardware) -> pp.Opts:
    """Its dead times are long enough for Siemens and for GE."""
    limits = hardware.gradients
    return pp.Opts(
        max_grad=limits.mt_per_m, grad_unit="mT/m", max_slew=limits.t_per_m_s, slew_unit="T/m/s", B0=hardware.tesla,
        gamma=HZ_PER_TESLA, grad_raster_time=limits.raster_s, block_duration_raster=limits.raster_s,
        rf_raster_time=2e-6 if hardware.is_ge else 1e-6, adc_raster_time=2e-6 if hardware.is_ge else 1e-7,
        rf_dead_time=100e-6, rf_ringdown_time=60e-6, adc_dead_time=40e-6,
    )  # fmt: skip


def in_ticks(duration_s: float) -> float:
    """Rounded up."""
    return TICK_S * math.ceil(duration_s / TICK_S - 1e-6)


def duration_s(*blocks: Block) -> float:
    return float(sum(pp.calc_duration(*block) for block in blocks))


class Pulses:
    def __init__(self, hardware: Hardware) -> None:
        self.system, self._tesla = pulseq_system(hardware), hardware.tesla
        self._peak_hz = hardware.b1_ut / 1e6 * HZ_PER_TESLA

    def slab(self, degrees: float, fov_mm: float) -> Block:
        """The pulse and its gradient, which has no area up to the pulse's centre, and none after it."""
        system = self.system

        def sinc(length_s: float, delay_s: float) -> Event:
            pulse: Event = pp.make_sinc_pulse(
                np.radians(degrees), _SLAB_APODISATION, delay_s, length_s, time_bw_product=_SLAB_LOBES, system=system,
                use="excitation",
            )  # fmt: skip
            return pulse

        shortest_s = 1e-3 * abs(sinc(1e-3, system.rf_dead_time).signal).max() / self._peak_hz
        bandwidth_s_per_m = _SLAB_LOBES / (_SLAB_SHARE * fov_mm / 1e3)
        slew, strongest = _DERATING * system.max_slew, _DERATING * system.max_grad
        length_s = in_ticks(max(shortest_s, bandwidth_s_per_m / strongest, 10 * TICK_S))
        select = bandwidth_s_per_m / length_s
        edge_s = in_ticks(select / slew)
        area = select * (length_s + edge_s) / 2
        lobe_s = in_ticks(max(math.sqrt(area / slew), area / strongest, system.rf_dead_time / 2))
        times_s = np.cumsum([0, lobe_s, lobe_s, edge_s, length_s, edge_s, lobe_s, lobe_s])
        amplitudes = np.array([0, -area / lobe_s, 0, select, select, 0, -area / lobe_s, 0])
        gradient = pp.make_extended_trapezoid("z", amplitudes=amplitudes, times=times_s, system=system)
        return [sinc(length_s, times_s[3]), gradient]

    def hard(self, degrees: float, use: str, phases: tuple[float, ...] = (0,)) -> Event:
        """One part of so many `degrees` for each of `phases`, without a gap."""
        length_s = in_ticks(max(degrees / 360 / self._peak_hz, 5 * TICK_S))
        parts = degrees / 360 / length_s * np.exp(1j * np.array(phases))
        pulse: Event = pp.make_arbitrary_rf(
            np.repeat(parts, round(length_s / self.system.rf_raster_time)), 0, no_signal_scaling=True, use=use,
            delay=self.system.rf_dead_time, center=length_s * len(phases) / 2, system=self.system,
        )  # fmt: skip
        return pulse

    def t2_preparation(self, echo_s: float) -> list[Block]:
        """Down, four composite refocusing pulses in MLEV's order, up, and a spoiler."""
        down, up = (self.hard(90, "preparation", (phase,)) for phase in (0, np.pi))
        composites = [tuple(turn + np.pi / 2 * part for part in (0, 1, 1, 0)) for turn in _MLEV_PHASES]
        refocusing = [self.hard(90, "preparation", phases) for phases in composites]
        # The first and the last wait give up half a pulse of each kind; the others, one whole refocusing pulse.
        taken_s = duration_s([down]) / 2 + duration_s([refocusing[0]]) / 2
        if echo_s < 8 * (taken_s + TICK_S):
            raise InputError(
                f"Within the limit of B1, the T2 preparation needs {8e3 * (taken_s + TICK_S):.1f} ms. Raise t2_prep_ms."
            )
        outer_s = in_ticks(echo_s / 8 - taken_s)
        outer, inner = (pp.make_delay(each) for each in (outer_s, in_ticks(2 * outer_s + duration_s([down]))))
        first, *others = refocusing
        events = [down, outer, first, *(each for pulse in others for each in (inner, pulse)), outer, up]
        return [[each] for each in (*events, self.spoiler("x"))]

    def fat_saturation(self, degrees: float) -> list[Block]:
        fat_hz = FAT_PPM / 1e6 * HZ_PER_TESLA * self._tesla
        bandwidth_hz = _FAT_BANDWIDTH * abs(fat_hz)
        pulse = pp.make_gauss_pulse(
            np.radians(degrees), bandwidth=bandwidth_hz, duration=in_ticks(_FAT_LENGTH / bandwidth_hz), dwell=TICK_S,
            freq_offset=fat_hz, delay=self.system.rf_dead_time, system=self.system, use="saturation",
        )  # fmt: skip
        return [[pulse], [self.spoiler("y")]]

    def spoiler(self, axis: str) -> Event:
        system = self.system
        amplitude = min(_DERATING * system.max_grad, _STRONGEST_SPOILER_MT_PER_M / 1e3 * HZ_PER_TESLA)
        rise_s = in_ticks(2 * amplitude / (_DERATING * system.max_slew))
        gradient: Event = pp.make_trapezoid(
            axis, amplitude=amplitude, flat_time=_SPOILER_S, rise_time=rise_s, system=system
        )
        return gradient
