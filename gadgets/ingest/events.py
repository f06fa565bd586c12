"""Each readout with its time, and what its stamps say of the wait before it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gadgets.ingest.clock import ScanClock, elapsed_ticks
from gadgets.ingest.roles import Role
from gadgets.mrd.acquisition import Acquisition
from nrmc_core.data.frames import PAUSE_S

PAUSE_MS = 1000 * PAUSE_S
"""Longer than any repetition time within a block, and shorter than the wait for the next beat."""
NOMINAL_BEAT_MS = 1000.0
_TRIGGER_LATENCY_MS = 50.0
_SHORTEST_BEAT_MS = 300.0


class Event(NamedTuple):
    role: Role
    acquisition: Acquisition
    time_ms: float
    """Since the first readout."""
    distance_ms: float
    """From the previous readout, plus a nominal beat if a trigger came between."""
    interrupted: bool
    """A pause or a trigger came before it."""
    opens_block: bool
    waited: bool
    """The scan stood still before it. It does not for a trigger from an ECG that the scan ignores."""


def timed_events(readouts: Iterable[tuple[Role, Acquisition]], tick_ms: float, clock: ScanClock) -> Iterator[Event]:
    """The `clock` follows them."""
    previous: tuple[Role, int, float] | None = None
    time_ms, usual_gap_ms = 0.0, None
    for role, acquisition in readouts:
        stamp = int(acquisition.head["acquisition_time_stamp"])
        delay_ms = int(acquisition.head["physiology_time_stamp"][0]) * tick_ms
        last_role, last_stamp, last_delay_ms = previous or (None, stamp, delay_ms)
        gap_ms = elapsed_ticks(last_stamp, stamp, tick_ms) * tick_ms
        if not stamp and not 0 < gap_ms <= 2 * NOMINAL_BEAT_MS:  # No restart: some writers leave the iNAV's unset.
            stamp, gap_ms = last_stamp, 0.0
        # After a lost block the delay since the trigger may rise, but by less than the clock.
        delay_step_ms = delay_ms - last_delay_ms
        triggered = delay_step_ms < 0 or (delay_step_ms > 0 and gap_ms - delay_step_ms > PAUSE_MS)
        # An early R wave resets the delay in the middle of an iNAV, which runs on regardless.
        if role is last_role is Role.INAV and 0 < gap_ms <= PAUSE_MS and delay_ms <= gap_ms + tick_ms:
            triggered = False
        # The relative test keeps a wrong tick length from making every gap a pause.
        paused = usual_gap_ms is not None and gap_ms > max(PAUSE_MS, 5 * usual_gap_ms)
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
