"""Tell a scan that runs on from a triggered one, and pass its readouts on in stretches.

A run is the readouts between two pauses. Its stretches all have its time, and are later cut into frames.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from statistics import median

from gadgets.ingest.clock import ScanClock
from gadgets.ingest.events import NOMINAL_BEAT_MS, Event
from gadgets.ingest.rhythm import RawBeat
from gadgets.ingest.roles import Role
from nrmc_core.data.frames import ASSUMED_REPETITION_S
from nrmc_core.options import AUTO
from nrmc_core.settings import InputOptions

_STRETCH_READOUTS = 256
_LONGEST_BLOCK_MS = 2000.0
"""No heartbeat holds a longer one."""
_LOOK_AHEAD_RUNS = 32
_LOOK_AHEAD_READOUTS, _LOOK_AHEAD_FOR_AN_INAV = 1024, 16384
_REPETITION_MS = 0.1, 1000.0
"""Time stamps that give any other are no clock, or have another tick."""
_LONGEST_REPETITION_IN_A_BEAT_MS = 50.0


def look_for_pauses(events: Iterator[Event], options: InputOptions, may_have_inav: bool) -> tuple[list[Event], bool]:
    """The first events, and whether they show a scan that is to be cut into frames."""
    is_awaited = may_have_inav and options.inav_marker.lower() != AUTO  # One that is inferred has already come.
    fewest = options.skip_readouts + (_LOOK_AHEAD_FOR_AN_INAV if is_awaited else _LOOK_AHEAD_READOUTS)
    longest_ms = _LONGEST_BLOCK_MS if options.heartbeat_s == AUTO else max(_LONGEST_BLOCK_MS, 2e3 * options.heartbeat_s)
    opening: list[Event] = []
    runs: list[list[Event]] = []
    for event in events:
        if not opening or _follows_pause(event, opening[-1]):
            runs.append([])
        opening.append(event)
        runs[-1].append(event)
        if event.role is Role.INAV:
            return opening, False
        if len(opening) >= fewest and _duration_ms(runs[-1]) > longest_ms:
            return opening, True
        if len(runs) > _LOOK_AHEAD_RUNS:
            break
    if not runs:
        return opening, False
    return opening, len(runs) == 1 or median(map(_duration_ms, runs)) > longest_ms or options.frame_readouts != AUTO


def in_stretches(
    events: Iterable[Event], opening: list[Event], clock: ScanClock, left_out: Counter[str]
) -> Iterator[RawBeat]:
    """All `events`, of which the `opening` are the first. Without usable stamps, their sequence may give the times."""
    gaps_ms = [after.time_ms - before.time_ms for before, after in pairwise(opening) if not after.waited]
    clock.is_used = _REPETITION_MS[0] <= sum(gaps_ms) / max(len(gaps_ms), 1) <= _REPETITION_MS[1]
    first_planned_s = opening[0].acquisition.planned_s or 0.0
    stretch, previous, run = RawBeat(0.0, 0), None, 0
    for event in events:
        if event.role is Role.INAV:
            left_out["iNAV in a scan that opened without any"] += 1
            continue
        planned_s = event.acquisition.planned_s
        time_s = event.time_ms / 1000 if clock.is_used else None if planned_s is None else planned_s - first_planned_s
        if previous and _follows_pause(event, previous):
            yield stretch
            run += 1
            stretch = RawBeat(run * NOMINAL_BEAT_MS / 1000 if time_s is None else time_s, 0)
        elif len(stretch.blocks[Role.IMAGING]) == _STRETCH_READOUTS:
            yield stretch
            stretch = RawBeat(stretch.time_s, 0)
        in_run_s = None if time_s is None else time_s - stretch.time_s
        stretch.blocks[Role.IMAGING].append(replace(event.acquisition, time_in_beat_s=in_run_s, run=run))
        previous = event
    yield stretch


def _follows_pause(event: Event, previous: Event) -> bool:
    now, before = event.acquisition.in_beat, previous.acquisition.in_beat
    return now.beat != before.beat if now and before else event.waited


def _duration_ms(run: list[Event]) -> float:
    """By its count, unless its stamps are plausible."""
    stamped_ms = run[-1].time_ms - run[0].time_ms
    is_plausible = _REPETITION_MS[0] <= stamped_ms / len(run) <= _LONGEST_REPETITION_IN_A_BEAT_MS
    return stamped_ms if is_plausible else len(run) * ASSUMED_REPETITION_S * 1000
