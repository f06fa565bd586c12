"""Time stamps. MRD fixes neither the length of a tick nor where the count starts again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import RhythmOptions

_DAY_MS = 86_400_000
_FEWEST_BITS = 16
_NEAR_A_RESTART_MS = 10_000
_HUMAN_BEAT_S = 0.25, 1.7
_LONGEST_TRIGGER_DELAY_S = 1.1
_LONGEST_TRIGGERED_S = 4.0
"""A scan may let a heartbeat or two pass."""
_TICKS_MS = {"ms": 1.0, "us": 1e-3, "ns": 1e-6, "0.1 ms": 0.1, "10 us": 1e-2, "100 ns": 1e-4, "10 ms": 10.0}


@dataclass
class ScanClock:
    """How the beats' times follow the time stamps, as far as the scan has been read."""

    first_stamp: int = 0
    """That of time 0."""
    elapsed_s: float = 0.0
    is_used: bool = False
    """If not, the beats' times do not come from the stamps."""
    has_ended: bool = False


def elapsed_ticks(before: int, after: int, tick_ms: float) -> float:
    """A clock may restart at midnight, or at a power of two. Any other step back takes no time."""
    if after >= before:
        return after - before
    periods = 1 << max(before.bit_length(), _FEWEST_BITS), _DAY_MS / tick_ms
    forward = (after - before + period for period in periods)
    return min((ticks for ticks in forward if 0 <= ticks < before - after), default=0)


def ticks_between(before: int, after: int, tick_ms: float) -> float:
    """For stamps that may come in either order. A restart of the clock is believed if it makes them close."""
    step = after - before
    for period in (_DAY_MS / tick_ms, 1 << max(before.bit_length(), after.bit_length(), _FEWEST_BITS)):
        over_restart = step - math.copysign(period, step)
        if abs(over_restart) < min(abs(step), max(_NEAR_A_RESTART_MS / tick_ms, period / 100)):
            return over_restart
    return step


def check_heartbeat(
    times_s: Sequence[float], trigger_delay_s: float, has_inav: bool, options: RhythmOptions, journal: Journal
) -> None:
    """Judge the clock by the `times_s` of the first beats, and by the time from a trigger to a block; 0 if unknown.

    Raises InputError for a scan with iNAVs. Without them the times hardly matter, and there may be no heartbeats.
    """
    if len(times_s) < 3:
        return
    expected_s = options.heartbeat_s
    shortest_s, longest_s = _HUMAN_BEAT_S if expected_s == AUTO else (expected_s / 2, expected_s * 2)
    # Triggers are missed and blocks are lost, so a quarter of the beats may be anything.
    short_s, beat_s, long_s = np.quantile(np.diff(times_s), [0.25, 0.5, 0.75])
    too_long = short_s > longest_s and (has_inav or trigger_delay_s > 0)
    too_short = long_s < shortest_s and trigger_delay_s > 0
    if not (too_long or too_short):
        return
    ticks = [
        f"{tick:g} for stamps in {unit}"
        for unit, tick in _TICKS_MS.items()
        if 0.4 <= beat_s * tick / options.tick_ms <= 1.5
    ]
    message = (
        f"With tick_ms={options.tick_ms:g}, a heartbeat lasts {beat_s:.4g} s, which is implausible. Set tick_ms to the "
        f"length of a time-stamp tick{f', perhaps {ticks[0]}' if ticks else ''}; or, if that is right, set heartbeat_s."
    )
    skips_beats = too_long and 0 < trigger_delay_s <= _LONGEST_TRIGGER_DELAY_S and beat_s <= _LONGEST_TRIGGERED_S
    if has_inav and not skips_beats:
        raise InputError(message)
    journal.warn(Code.HEARTBEAT_IMPLAUSIBLE, message)
