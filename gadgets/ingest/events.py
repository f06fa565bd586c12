"""Give each readout a time, and find the pauses and ECG triggers between readouts from their time stamps."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gadgets.ingest.clock import ScanClock, elapsed_ticks
from gadgets.ingest.roles import Role
from gadgets.mrd.acquisition import Acquisition
from nrmc_core.data.frames import PAUSE_S

PAUSE_MS = 1000 * PAUSE_S
"""A gap that counts as a pause: longer than any TR within a block, and shorter than the wait for the next beat."""
_PAUSE_OVER_REPETITION = 5
"""A pause must also last this many TRs. It is a judgement, so that a few lost readouts make no pause."""
NOMINAL_BEAT_MS = 1000.0
"""The RR interval that is assumed where the stamps give none: 60 beats a minute."""
_TRIGGER_LATENCY_MS = 50.0
"""How late a scanner may register an R wave. It is a judgement, well below a usual trigger delay."""
_SHORTEST_BEAT_MS = 300.0
"""The RR interval at 200 beats a minute. A trigger delay that has grown this far may be reset by the next R wave."""


class Event(NamedTuple):
    """A readout with its role, its time, and what happened between it and the previous readout."""

    role: Role
    acquisition: Acquisition
    time_ms: float
    """The time since the scan's first readout."""
    distance_ms: float
    """The time since the previous readout, plus a nominal heartbeat if a trigger came between them."""
    interrupted: bool
    """Whether a pause or a trigger came before this readout."""
    opens_block: bool
    """Whether it is `interrupted`, or has another role than the previous readout."""
    waited: bool
    """Whether the sequence stood still before it. A free-running scan may record triggers without waiting for them."""


def timed_events(readouts: Iterable[tuple[Role, Acquisition]], tick_ms: float, clock: ScanClock) -> Iterator[Event]:
    """Yield an `Event` for each readout, and keep `clock` up to date with the time of the latest.

    The time comes from `acquisition_time_stamp`, and the delay since the R wave from `physiology_time_stamp[0]`.
    """
    previous: tuple[Role, int, float] | None = None
    time_ms, usual_gap_ms = 0.0, None
    for role, acquisition in readouts:
        stamp = int(acquisition.head["acquisition_time_stamp"])
        delay_ms = int(acquisition.head["physiology_time_stamp"][0]) * tick_ms
        last_role, last_stamp, last_delay_ms = previous or (None, stamp, delay_ms)
        gap_ms = elapsed_ticks(last_stamp, stamp, tick_ms) * tick_ms
        if not stamp and not 0 < gap_ms <= 2 * NOMINAL_BEAT_MS:  # No restart: some writers leave the iNAV's unset.
            stamp, gap_ms = last_stamp, 0.0
        within_inav = role is last_role is Role.INAV
        triggered = _follows_trigger(gap_ms, delay_ms, last_delay_ms, within_inav, tick_ms)
        # The relative test keeps a wrong tick length from making every gap a pause.
        paused = usual_gap_ms is not None and gap_ms > max(PAUSE_MS, _PAUSE_OVER_REPETITION * usual_gap_ms)
        if role is last_role and not paused:
            usual_gap_ms = gap_ms
        time_ms += gap_ms
        if previous is None:
            clock.first_stamp = stamp
        clock.elapsed_s = time_ms / 1000
        # A trigger that fell between two readouts, with no pause, was not waited for.
        ran_on = delay_ms <= gap_ms + _TRIGGER_LATENCY_MS and (gap_ms > 0 or last_delay_ms >= _SHORTEST_BEAT_MS)
        waited = paused or (triggered and not ran_on)
        interrupted = paused or triggered
        distance_ms = gap_ms + triggered * NOMINAL_BEAT_MS
        yield Event(role, acquisition, time_ms, distance_ms, interrupted, interrupted or role is not last_role, waited)
        previous = role, stamp, delay_ms
    clock.has_ended = True


def _follows_trigger(gap_ms: float, delay_ms: float, last_delay_ms: float, within_inav: bool, tick_ms: float) -> bool:
    """Whether an ECG trigger began a new heartbeat between two readouts that are `gap_ms` apart.

    `last_delay_ms` and `delay_ms` are their trigger delays. Within a heartbeat the delay rises as fast as the clock, so
    a trigger shows as a delay that falls or, after a lost block, rises by less than the clock.
    """
    # An early R wave resets the delay in the middle of an iNAV, which runs on regardless.
    if within_inav and 0 < gap_ms <= PAUSE_MS and delay_ms <= gap_ms + tick_ms:
        return False
    delay_step_ms = delay_ms - last_delay_ms
    return delay_step_ms < 0 or (delay_step_ms > 0 and gap_ms - delay_step_ms > PAUSE_MS)
