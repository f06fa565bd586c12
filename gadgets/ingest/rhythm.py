"""Group readouts into heartbeats, as their Pulseq file says, or else by their roles and time stamps.

A block is an unbroken series of readouts of one role, imaging or iNAV. A heartbeat has one block of each role, always
in the same order, and either may have been lost.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, pairwise
from statistics import median, median_low

from gadgets.ingest.clock import ScanClock
from gadgets.ingest.events import NOMINAL_BEAT_MS, PAUSE_MS, Event
from gadgets.ingest.roles import Role
from gadgets.mrd.acquisition import Acquisition
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import RhythmOptions

_LOOK_AHEAD_BLOCKS = 9
"""The blocks from which the rhythm is learnt. Without the first, which may be cut, nine leave four of each role."""
_LOOK_AHEAD_BLOCKS_WITHOUT_INAV = 32
"""The most blocks that are read while three iNAVs are awaited. It is a judgement that bounds the wait."""


@dataclass
class RawBeat:
    """The readouts of one heartbeat, by role."""

    time_s: float
    inav_readouts: int
    """The number of readouts in a complete iNAV, or 0 if it is not known."""
    blocks: dict[Role, list[Acquisition]] = field(default_factory=lambda: {role: [] for role in Role})


@dataclass(frozen=True)
class _Rhythm:
    """The pattern of a scan's first beats."""

    first: Role
    """The role of the block that opens a heartbeat."""
    longest_join_ms: float
    """Two blocks that are further apart than this belong to different beats."""
    usual_readouts: dict[Role, int]
    """The median number of readouts in a block of each role."""
    closing_readouts: dict[Role, int]
    """The count at which a block is known to be complete, for the roles whose blocks are regular enough."""
    clocked: bool
    """Whether the time stamps are usable as times."""


def group_beats(
    events: Iterator[Event], clock: ScanClock, options: RhythmOptions, left_out: Counter[str], journal: Journal
) -> Iterator[RawBeat]:
    """Yield each beat as soon as it is known to be complete. Incomplete iNAVs are counted in `left_out`."""
    held = _look_ahead(events)
    if not held:
        return
    clocked = clock.is_used = len(held) == 1 or held[-1][0].time_ms >= PAUSE_MS / 2 * (len(held) - 1)
    if not clocked:
        journal.infer("beat_times", "no usable time stamps; one second a beat")
    events = chain(chain.from_iterable(held), events)
    is_stated = held[0][0].acquisition.in_beat is not None
    beats = (
        _beats_from_sequence(events)
        if is_stated
        else _beats_from_rhythm(events, _infer_rhythm(held, clocked, options, journal))
    )
    for number, beat in enumerate(beats):
        if not clocked:
            beat.time_s = number * NOMINAL_BEAT_MS / 1000
        # Part of an iNAV has other aliasing than the rest, which would be taken for motion.
        inav = beat.blocks[Role.INAV]
        if 0 < len(inav) < beat.inav_readouts:
            left_out["incomplete iNAV"] += len(inav)
            inav.clear()
        yield beat


def _beats_from_sequence(events: Iterable[Event]) -> Iterator[RawBeat]:
    """Group the readouts by the heartbeat that their Pulseq file gives each."""
    placed = ((event.acquisition.in_beat, event) for event in events if event.acquisition.in_beat)
    for _, members in groupby(placed, lambda each: each[0].beat):
        beat = None
        for in_beat, event in members:
            beat = beat or RawBeat(event.time_ms / 1000 - in_beat.time_s, in_beat.inav_readouts)
            beat.blocks[event.role].append(replace(event.acquisition, time_in_beat_s=in_beat.time_s))
        if beat:
            yield beat


def _look_ahead(events: Iterator[Event]) -> list[list[Event]]:
    """Read the blocks from which the rhythm is learnt. The last of them may hold only its first readout."""
    blocks: list[list[Event]] = []
    for event in events:
        if not event.opens_block:
            blocks[-1].append(event)
            continue
        blocks.append([event])
        inavs = sum(block[0].role is Role.INAV for block in blocks[:-1])
        if len(blocks) > (_LOOK_AHEAD_BLOCKS if inavs >= 3 else _LOOK_AHEAD_BLOCKS_WITHOUT_INAV):
            break
    return blocks


def _infer_rhythm(blocks: list[list[Event]], clocked: bool, options: RhythmOptions, journal: Journal) -> _Rhythm:
    """Learn the pattern of a heartbeat from the scan's first `blocks`."""
    first, longest_join_ms = _block_order([block[0] for block in blocks], options, journal)
    return _Rhythm(first, longest_join_ms, *_block_sizes(blocks, first), clocked)


def _block_order(heads: list[Event], options: RhythmOptions, journal: Journal) -> tuple[Role, float]:
    """Return the role that opens a heartbeat, and the longest gap in ms between the two blocks of one beat.

    `heads` holds the first readout of each block.
    """
    # The shorter of the two changes of role is the one within a beat.
    changes = [(before.role, after.distance_ms) for before, after in pairwise(heads) if before.role is not after.role]
    after_ms = {role: median([ms for left, ms in changes if left is role] or [NOMINAL_BEAT_MS]) for role in Role}
    if options.beat_order != AUTO:
        first = Role(options.beat_order.removesuffix("_first"))
    else:
        evident = abs(after_ms[Role.IMAGING] - after_ms[Role.INAV]) > PAUSE_MS / 2
        first = min(Role, key=after_ms.__getitem__) if evident else heads[0].role
        if changes:
            journal.infer("beat_order", f"{first.value}_first")
        if changes and not evident:
            journal.warn(
                Code.BEAT_ORDER_ASSUMED,
                f"No time stamps show where a heartbeat starts, so each is taken to open with its {first.value} "
                "block, as the scan does. Set beat_order if that is wrong.",
            )
    second = Role.INAV if first is Role.IMAGING else Role.IMAGING
    return first, after_ms[first] + max(after_ms[second] / 2, PAUSE_MS)


def _block_sizes(blocks: list[list[Event]], first: Role) -> tuple[dict[Role, int], dict[Role, int]]:
    """Return the `usual_readouts` and the `closing_readouts` of a `_Rhythm` whose beats open with the role `first`."""
    stamped = any(block[0].interrupted for block in blocks)
    has_both_roles = len({block[0].role for block in blocks}) > 1
    usual, closing = {}, {}
    for role in Role:
        # The first block may have lost its start, and the last its end.
        sizes = [len(block) for block in blocks[1:-1] if block[0].role is role]
        if len(sizes) < 2:
            continue
        usual[role] = median_low(sizes)
        # Without stamps, a lost block shows only as its neighbours run together.
        regular = all(size == usual[role] or (not stamped and size % usual[role] == 0) for size in sizes)
        if regular and (not stamped or (role is not first and has_both_roles)):
            closing[role] = usual[role]
    return usual, closing


def _beats_from_rhythm(events: Iterable[Event], rhythm: _Rhythm) -> Iterator[RawBeat]:
    """Group the readouts by the learnt rhythm. A beat whose second block is full is yielded without waiting."""
    beat: RawBeat | None = None
    for event in events:
        if beat is not None and _opens_beat(event, beat, rhythm):
            yield beat
            beat = None
        beat = beat or RawBeat(event.time_ms / 1000, rhythm.usual_readouts.get(Role.INAV, 0))
        block = beat.blocks[event.role]
        time_in_beat_s = event.time_ms / 1000 - beat.time_s if rhythm.clocked else None
        block.append(replace(event.acquisition, time_in_beat_s=time_in_beat_s))
        if event.role is not rhythm.first and len(block) == rhythm.closing_readouts.get(event.role):
            yield beat
            beat = None
    if beat is not None:
        yield beat


def _opens_beat(event: Event, beat: RawBeat, rhythm: _Rhythm) -> bool:
    """Whether this readout starts a new heartbeat, and so does not belong to `beat`."""
    block = beat.blocks[event.role]
    if not event.opens_block:
        return len(block) == rhythm.closing_readouts.get(event.role)
    return event.role is rhythm.first or bool(block) or event.distance_ms > rhythm.longest_join_ms
