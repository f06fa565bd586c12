"""Tell a continuous (free-running) scan from an ECG-triggered one, and pass its readouts on in stretches.

A run is all the readouts between two pauses. It is passed on in stretches of a fixed number of readouts, which all
carry the time at which the run began. The stretches are cut into frames later.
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
"""The readouts in a stretch. It is a judgement: enough to screen for bad data, and few enough to pass on promptly."""
_LONGEST_BLOCK_MS = 2000.0
"""A run that lasts longer is not the block of one heartbeat: 2 s is the RR interval at 30 beats a minute."""
_LOOK_AHEAD_RUNS = 32
"""The most runs that are read before their median duration decides. It is a judgement that bounds the wait."""
_LOOK_AHEAD_READOUTS, _LOOK_AHEAD_FOR_AN_INAV = 1024, 16384
"""The fewest readouts that are read before a long run is called continuous, and the same when an iNAV is expected.

Both are judgements. They must exceed the readouts that may come before the first iNAV, and are held in memory.
"""
_PLAUSIBLE_TR_MS = 0.1, 1000.0
"""The range of plausible repetition times. Stamps that give any other are no clock, or `tick_ms` is wrong."""
_LONGEST_TR_IN_A_BEAT_MS = 50.0
"""The longest plausible repetition time within a heartbeat. It is a judgement, half of the shortest pause."""


def look_for_pauses(events: Iterator[Event], options: InputOptions, may_have_inav: bool) -> tuple[list[Event], bool]:
    """Read the first `events`, and return them together with whether the scan is continuous.

    A scan with an iNAV never is. Any other is continuous if it does not pause, if its runs last longer than a heartbeat
    could, or if the setting `frame_readouts` asks for frames.
    """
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
    """Yield the imaging readouts of a continuous scan in stretches, each of which lies within one run.

    `events` is the whole scan, and `opening` its first part, which shows whether the time stamps are usable. If they
    are not, the times come from the Pulseq file; without one, the runs are taken to be a second apart.
    """
    gaps_ms = [after.time_ms - before.time_ms for before, after in pairwise(opening) if not after.waited]
    clock.is_used = _PLAUSIBLE_TR_MS[0] <= sum(gaps_ms) / max(len(gaps_ms), 1) <= _PLAUSIBLE_TR_MS[1]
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
    """Whether the scan paused between two readouts, going by its Pulseq file or else by its time stamps."""
    now, before = event.acquisition.in_beat, previous.acquisition.in_beat
    return now.beat != before.beat if now and before else event.waited


def _duration_ms(run: list[Event]) -> float:
    """Return how long a run lasts by its stamps or, if they are implausible, by its readouts at an assumed TR."""
    stamped_ms = run[-1].time_ms - run[0].time_ms
    is_plausible = _PLAUSIBLE_TR_MS[0] <= stamped_ms / len(run) <= _LONGEST_TR_IN_A_BEAT_MS
    return stamped_ms if is_plausible else len(run) * ASSUMED_REPETITION_S * 1000
