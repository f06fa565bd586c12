"""Turn time stamps into intervals, and check that they give a plausible heart rate.

MRD states time in ticks, but fixes neither the length of a tick (the setting `tick_ms`) nor the value at which the
count wraps round to zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.acquisition import DAY_MS
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import RhythmOptions

_SHORTEST_COUNTER_BITS = 16
"""No clock is assumed to wrap round before 2**16 ticks, the range of a 16-bit counter."""
_NEAR_A_RESTART_MS = 10_000
"""Two stamps are taken to straddle a wrap if that puts them within this time, or 1% of the clock's period.

It is a judgement: longer than the gap between two waveform packets, and much shorter than any clock's period.
"""
_HUMAN_BEAT_S = 0.25, 1.7
"""The shortest and longest plausible RR intervals, which are 240 and 35 beats a minute."""
_LONGEST_TRIGGER_DELAY_S = 1.1
"""The longest plausible time from an R wave to a block: a judgement, about one resting RR interval."""
_LONGEST_TRIGGERED_S = 4.0
"""The longest plausible interval for a triggered scan that lets a heartbeat or two pass between its blocks."""
_USUAL_BEAT_S = 0.4, 1.5
"""A tick length is suggested to the user if it gives an RR interval in this range: 150 to 40 beats a minute."""
_COMMON_TICKS_MS = {"ms": 1.0, "us": 1e-3, "ns": 1e-6, "0.1 ms": 0.1, "10 us": 1e-2, "100 ns": 1e-4, "10 ms": 10.0}


@dataclass
class ScanClock:
    """Relates the beats' times to the time stamps. It is updated as the readouts are read."""

    first_stamp: int = 0
    """The time stamp of the first readout, which is time 0."""
    elapsed_s: float = 0.0
    """The time of the latest readout."""
    is_used: bool = False
    """Whether the beats' times come from the stamps. They do not if the stamps are missing or implausible."""
    has_ended: bool = False


def elapsed_ticks(before: int, after: int, tick_ms: float) -> float:
    """Return the ticks from one stamp to a later one, allowing for a clock that wraps round.

    A clock may wrap at midnight or at a power of two: from 65530 to 4 is 10 ticks. A step back that no wrap explains
    counts as 0.
    """
    if after >= before:
        return after - before
    periods = 1 << max(before.bit_length(), _SHORTEST_COUNTER_BITS), DAY_MS / tick_ms
    forward = (after - before + period for period in periods)
    return min((ticks for ticks in forward if 0 <= ticks < before - after), default=0)


def ticks_between(before: int, after: int, tick_ms: float) -> float:
    """Return the signed ticks from `before` to `after`, for stamps that may come in either order.

    A wrap of the clock between them is assumed only if it brings them close together; see `_NEAR_A_RESTART_MS`.
    """
    step = after - before
    for period in (DAY_MS / tick_ms, 1 << max(before.bit_length(), after.bit_length(), _SHORTEST_COUNTER_BITS)):
        over_restart = step - math.copysign(period, step)
        if abs(over_restart) < min(abs(step), max(_NEAR_A_RESTART_MS / tick_ms, period / 100)):
            return over_restart
    return step


def check_heartbeat(
    times_s: Sequence[float], trigger_delay_s: float, has_inav: bool, options: RhythmOptions, journal: Journal
) -> None:
    """Check that the first beats' `times_s` give a human heart rate; a wrong `tick_ms` is the usual cause if not.

    `trigger_delay_s` is the usual time from a trigger to a block, or 0 if the scan states none. An implausible rate
    raises InputError for a scan with iNAVs, unless the scan seems to skip heartbeats on purpose. Otherwise it only
    warns: without iNAVs the times hardly matter, and the blocks may not be heartbeats at all.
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
        for unit, tick in _COMMON_TICKS_MS.items()
        if _USUAL_BEAT_S[0] <= beat_s * tick / options.tick_ms <= _USUAL_BEAT_S[1]
    ]
    message = (
        f"With tick_ms={options.tick_ms:g}, a heartbeat lasts {beat_s:.4g} s, which is implausible. Set tick_ms to the "
        f"length of a time-stamp tick{f', perhaps {ticks[0]}' if ticks else ''}; or, if that is right, set heartbeat_s."
    )
    skips_beats = too_long and 0 < trigger_delay_s <= _LONGEST_TRIGGER_DELAY_S and beat_s <= _LONGEST_TRIGGERED_S
    if has_inav and not skips_beats:
        raise InputError(message)
    journal.warn(Code.HEARTBEAT_IMPLAUSIBLE, message)
