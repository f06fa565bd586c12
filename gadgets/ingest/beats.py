"""Sort a stream of readouts into heartbeats, each with a block of imaging readouts and a block of iNAV readouts."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from statistics import median
from typing import NamedTuple

from gadgets.ingest.blocks import ALL_ZERO, Block, BlockBuilder
from gadgets.ingest.clock import ScanClock, check_heartbeat
from gadgets.ingest.completeness import CompletenessCheck
from gadgets.ingest.continuous import in_stretches, look_for_pauses
from gadgets.ingest.events import Event, timed_events
from gadgets.ingest.grids import Grids
from gadgets.ingest.noise import NoiseCollector
from gadgets.ingest.pick import Picker
from gadgets.ingest.rhythm import RawBeat, group_beats
from gadgets.ingest.roles import Role, RoleAssigner
from gadgets.ingest.trajectories import trajectory_sources
from gadgets.ingest.trajectories.source import AttachedTrajectory
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.flags import without_flags
from gadgets.mrd.header import Header
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

_BEATS_FOR_THE_CLOCK = 9
"""The heartbeats whose intervals are checked for plausibility. Nine give eight intervals, two in each quartile."""


class BlockBeat(NamedTuple):
    """One heartbeat, with its trajectories still in the scan's own unit. A block that is missing is None."""

    time_s: float
    imaging: Block | None
    inav: Block | None


class BeatReader:
    """Sorts one scan's readouts into beats, and collects its clock, noise and completeness on the way."""

    def __init__(self, header: Header, options: InputOptions, journal: Journal, detect_continuous: bool) -> None:
        """With `detect_continuous` off, a scan that never pauses is read as a single heartbeat."""
        self.continuous = False
        """Whether the scan runs without waiting for heartbeats, which is known once `read` has yielded a beat.

        Each "beat" of such a scan is merely a stretch of consecutive readouts, which is cut into frames later.
        """
        self.clock = ScanClock()
        self.grids = Grids(header, options)
        self.completeness = CompletenessCheck(header, journal)
        self.left_out: Counter[str] = Counter()
        """The number of readouts that were left out, for each reason."""
        self.noise = NoiseCollector(header, options, self.left_out, journal)
        self._header, self._options, self._journal = header, options, journal
        self._detect_continuous = detect_continuous

    def read(self, acquisitions: Iterable[Acquisition]) -> Iterator[BlockBeat]:
        """Yield each heartbeat as soon as it is complete. Raises InputError for readouts that cannot make one image."""
        header, options, left_out, journal = self._header, self._options, self.left_out, self._journal
        sources = trajectory_sources(header, options, journal)
        needed = {Role.IMAGING: 2, Role.INAV: 3 if self.grids.are_3d else 2}
        columns = {role: needed[role] * isinstance(source, AttachedTrajectory) for role, source in sources.items()}
        builder, picker = BlockBuilder(self.grids, sources, options, left_out, journal), Picker(options, left_out)

        readouts: Iterable[Acquisition] = self.completeness.until_cut_off(acquisitions)
        readouts = without_flags(readouts, options.ignore_flags, attached=bool(columns[Role.IMAGING]))
        readouts = picker.of_measurement(self.noise.divert(readouts))
        with_roles = RoleAssigner(columns, options.inav_marker, header.vendor, left_out, journal).assign(readouts)
        for beat in self._grouped(timed_events(with_roles, options.tick_ms, self.clock)):
            imaging, inav = picker.apply(beat.blocks[Role.IMAGING], beat.blocks[Role.INAV])
            self.completeness.add(imaging)
            if imaging or inav:
                yield BlockBeat(beat.time_s, builder.build(Role.IMAGING, imaging), builder.build(Role.INAV, inav))
        picker.finish(journal)
        distinct = {id(source): source for source in sources.values()}  # One may serve both roles.
        stopped_early = [source.finish() for source in distinct.values()]
        self.completeness.finish(any(stopped_early))

    def why_no_imaging(self) -> str:
        """Return the error message for a scan in which `read` found no imaging readouts."""
        if self.left_out[ALL_ZERO]:
            return "The scan's data are all zero, as in a protocol file. Give the file with the measured data."
        if self.noise.count and not self.left_out:
            return (
                f"The scan has no imaging readouts: all {self.noise.count} have flag 19 (noise). Give it as the "
                "noise_file of the scan that it serves; or, if they are no noise, --set ignore_flags=19."
            )
        reasons = "; ".join(f"{reason}: {number}" for reason, number in self.left_out.items())
        return (
            f"The scan has no imaging readouts with data{f' (left out as {reasons})' if reasons else ''}. "
            "Give the file with the measured data, and check inav_marker."
        )

    def _grouped(self, events: Iterator[Event]) -> Iterator[RawBeat]:
        """Group the readouts into heartbeats or, if the scan turns out to be continuous, into stretches."""
        if self._detect_continuous:
            opening, self.continuous = look_for_pauses(events, self._options, len(self._header.encodings) > 1)
            events = chain(iter(opening), events)
            if self.continuous:
                return in_stretches(events, opening, self.clock, self.left_out)
        return self._with_clock_checked(group_beats(events, self.clock, self._options, self.left_out, self._journal))

    def _with_clock_checked(self, beats: Iterator[RawBeat]) -> Iterator[RawBeat]:
        """Pass the beats on, and check once that their intervals are those of a human heart.

        The check runs when `_BEATS_FOR_THE_CLOCK` beats have passed and one of them had an iNAV, or else at the end.
        """
        times_s: list[float] = []
        delays_ticks, has_inav = [], False
        for beat in beats:
            times_s.append(beat.time_s)
            firsts = [block[0].head["physiology_time_stamp"][0] for block in beat.blocks.values() if block]
            delays_ticks.append(int(max(firsts, default=0)))
            has_inav |= bool(beat.blocks[Role.INAV])
            yield beat
            if has_inav and len(times_s) >= _BEATS_FOR_THE_CLOCK:
                break
        delay_s = median(delays_ticks or [0]) * self._options.tick_ms / 1000
        check_heartbeat(times_s, delay_s, has_inav, self._options, self._journal)
        yield from beats
