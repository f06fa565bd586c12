"""Design the RF pulses and spoilers as `pypulseq` blocks. Each pulse is as short as the limit of B1 allows."""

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

COMMON_RASTER_S = 20e-6
"""Durations are multiples of this, which is itself a multiple of every maker's raster times."""
_SLAB_SHARE = 0.8
"""The slab's full width at half maximum, over the field of view's thickness. The rest holds its transition bands."""

_SLAB_TIME_BANDWIDTH = 6
"""The time-bandwidth product of the slab's sinc pulse.

It is a judgement: a greater one sharpens the slab's edges, so that less folds in, but lengthens the pulse and the TR.
"""
_SLAB_APODISATION = 0.3
"""The weight of the cosine in the sinc's window. It is a judgement between 0 (ripple) and Hann's 0.5 (wide edges)."""
_FAT_BANDWIDTH = 0.8
"""The fat saturation's bandwidth over fat's frequency offset.

It is a judgement. It must cover fat across the shim's errors, and stay well under 2, where the band would reach water.
"""
_FAT_TIME_BANDWIDTH = 2.4
"""That pulse's duration times its bandwidth. It is a judgement: a shorter pulse cuts off more of the Gaussian."""
_DERATING = 0.5
"""The fraction of the gradient limits that slab selection and spoilers use.

It is a judgement: a greater one would shorten the TR a little, but stimulate the nerves more.
"""
_SPOILER_S, _STRONGEST_SPOILER_MT_PER_M = 3e-3, 15.0
"""A spoiler's flat time and greatest amplitude. Together they give 1.9 cycles per mm, or two across a 1.2 mm voxel."""
_MLEV_PHASES = 0, 0, np.pi, np.pi
"""The phases of the four refocusing pulses in the MLEV-4 cycle."""


def pulseq_system(hardware: Hardware) -> pp.Opts:
    """Return the hardware's limits and rasters for `pypulseq`, with dead times long enough for Siemens and GE."""
    limits = hardware.gradients
    return pp.Opts(
        max_grad=limits.mt_per_m, grad_unit="mT/m", max_slew=limits.t_per_m_s, slew_unit="T/m/s", B0=hardware.tesla,
        gamma=HZ_PER_TESLA, grad_raster_time=limits.raster_s, block_duration_raster=limits.raster_s,
        rf_raster_time=2e-6 if hardware.is_ge else 1e-6, adc_raster_time=2e-6 if hardware.is_ge else 1e-7,
        rf_dead_time=100e-6, rf_ringdown_time=60e-6, adc_dead_time=40e-6,
    )  # fmt: skip


def round_up_to_raster(duration_s: float) -> float:
    """Round a duration up to a multiple of `COMMON_RASTER_S`."""
    return COMMON_RASTER_S * math.ceil(duration_s / COMMON_RASTER_S - 1e-6)


def duration_s(*blocks: Block) -> float:
    """Return the time that these blocks take, played one after another."""
    return float(sum(pp.calc_duration(*block) for block in blocks))


class Pulses:
    """Makes the RF pulses and spoilers for one scanner."""

    def __init__(self, hardware: Hardware) -> None:
        self.system, self._tesla = pulseq_system(hardware), hardware.tesla
        self._peak_hz = hardware.b1_ut / 1e6 * HZ_PER_TESLA

    def slab(self, degrees: float, fov_mm: float) -> Block:
        """Return a slab-selective sinc pulse and its gradient, for a field of view that is `fov_mm` thick.

        The gradient is balanced, as SSFP needs: it has no net area before the pulse's centre, and none after it.
        """
        system = self.system

        def sinc(length_s: float, delay_s: float) -> Event:
            pulse: Event = pp.make_sinc_pulse(
                np.radians(degrees), _SLAB_APODISATION, delay_s, length_s, time_bw_product=_SLAB_TIME_BANDWIDTH,
                system=system, use="excitation",
            )  # fmt: skip
            return pulse

        shortest_s = 1e-3 * abs(sinc(1e-3, system.rf_dead_time).signal).max() / self._peak_hz
        bandwidth_s_per_m = _SLAB_TIME_BANDWIDTH / (_SLAB_SHARE * fov_mm / 1e3)
        slew, strongest = _DERATING * system.max_slew, _DERATING * system.max_grad
        length_s = round_up_to_raster(max(shortest_s, bandwidth_s_per_m / strongest, 10 * COMMON_RASTER_S))
        select = bandwidth_s_per_m / length_s
        edge_s = round_up_to_raster(select / slew)
        area = select * (length_s + edge_s) / 2
        lobe_s = round_up_to_raster(max(math.sqrt(area / slew), area / strongest, system.rf_dead_time / 2))
        times_s = np.cumsum([0, lobe_s, lobe_s, edge_s, length_s, edge_s, lobe_s, lobe_s])
        amplitudes = np.array([0, -area / lobe_s, 0, select, select, 0, -area / lobe_s, 0])
        gradient = pp.make_extended_trapezoid("z", amplitudes=amplitudes, times=times_s, system=system)
        return [sinc(length_s, times_s[3]), gradient]

    def hard(self, degrees: float, use: str, phases: tuple[float, ...] = (0,)) -> Event:
        """Return a rectangular pulse. With several `phases` it is a composite, with one part of `degrees` for each."""
        length_s = round_up_to_raster(max(degrees / 360 / self._peak_hz, 5 * COMMON_RASTER_S))
        parts = degrees / 360 / length_s * np.exp(1j * np.array(phases))
        pulse: Event = pp.make_arbitrary_rf(
            np.repeat(parts, round(length_s / self.system.rf_raster_time)), 0, no_signal_scaling=True, use=use,
            delay=self.system.rf_dead_time, center=length_s * len(phases) / 2, system=self.system,
        )  # fmt: skip
        return pulse

    def t2_preparation(self, echo_s: float) -> list[Block]:
        """Return an MLEV-4 T2 preparation with the echo time `echo_s`. Raises InputError if B1 is too weak for that.

        It is a 90 degree tip-down, four composite refocusing pulses (90x 180y 90x), a tip-up and a spoiler.
        """
        down, up = (self.hard(90, "preparation", (phase,)) for phase in (0, np.pi))
        composites = [tuple(turn + np.pi / 2 * part for part in (0, 1, 1, 0)) for turn in _MLEV_PHASES]
        refocusing = [self.hard(90, "preparation", phases) for phases in composites]
        # The first and the last wait give up half a pulse of each kind; the others, one whole refocusing pulse.
        taken_s = duration_s([down]) / 2 + duration_s([refocusing[0]]) / 2
        if echo_s < 8 * (taken_s + COMMON_RASTER_S):
            raise InputError(
                f"Within the limit of B1, the T2 preparation needs {8e3 * (taken_s + COMMON_RASTER_S):.1f} ms. "
                "Raise t2_prep_ms."
            )
        outer_s = round_up_to_raster(echo_s / 8 - taken_s)
        outer, inner = (pp.make_delay(each) for each in (outer_s, round_up_to_raster(2 * outer_s + duration_s([down]))))
        first, *others = refocusing
        events = [down, outer, first, *(each for pulse in others for each in (inner, pulse)), outer, up]
        return [[each] for each in (*events, self.spoiler("x"))]

    def fat_saturation(self, degrees: float) -> list[Block]:
        """Return a Gaussian pulse at fat's frequency, and a spoiler."""
        fat_hz = FAT_PPM / 1e6 * HZ_PER_TESLA * self._tesla
        bandwidth_hz = _FAT_BANDWIDTH * abs(fat_hz)
        length_s = round_up_to_raster(_FAT_TIME_BANDWIDTH / bandwidth_hz)
        pulse = pp.make_gauss_pulse(
            np.radians(degrees), bandwidth=bandwidth_hz, duration=length_s, dwell=COMMON_RASTER_S,
            freq_offset=fat_hz, delay=self.system.rf_dead_time, system=self.system, use="saturation",
        )  # fmt: skip
        return [[pulse], [self.spoiler("y")]]

    def spoiler(self, axis: str) -> Event:
        system = self.system
        amplitude = min(_DERATING * system.max_grad, _STRONGEST_SPOILER_MT_PER_M / 1e3 * HZ_PER_TESLA)
        rise_s = round_up_to_raster(2 * amplitude / (_DERATING * system.max_slew))
        gradient: Event = pp.make_trapezoid(
            axis, amplitude=amplitude, flat_time=_SPOILER_S, rise_time=rise_s, system=system
        )
        return gradient
