"""From readouts to the blocks of each heartbeat, with their trajectories still in the scan's own unit."""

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
from gadgets.ingest.trajectories.attached import AttachedTrajectory
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.flags import without_flags
from gadgets.mrd.header import Header
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

_BEATS_FOR_THE_CLOCK = 9


class BlockBeat(NamedTuple):
    time_s: float
    imaging: Block | None
    inav: Block | None


class BeatReader:
    """Sorts one scan's readouts into beats, and keeps what that shows of the scan."""

    def __init__(self, header: Header, options: InputOptions, journal: Journal, detect_continuous: bool) -> None:
        """Without `detect_continuous`, a continuous scan is one block."""
        self.continuous = False
        """Known with the first beat. A continuous scan comes as stretches, which are not yet frames."""
        self.clock = ScanClock()
        self.grids = Grids(header, options)
        self.completeness = CompletenessCheck(header, journal)
        self.left_out: Counter[str] = Counter()
        """Readouts, by cause."""
        self.noise = NoiseCollector(header, options, self.left_out, journal)
        self._header, self._options, self._journal = header, options, journal
        self._detect_continuous = detect_continuous

    def read(self, acquisitions: Iterable[Acquisition]) -> Iterator[BlockBeat]:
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
        if self._detect_continuous:
            opening, self.continuous = look_for_pauses(events, self._options, len(self._header.encodings) > 1)
            events = chain(iter(opening), events)
            if self.continuous:
                return in_stretches(events, opening, self.clock, self.left_out)
        return self._with_clock_checked(group_beats(events, self.clock, self._options, self.left_out, self._journal))

    def _with_clock_checked(self, beats: Iterator[RawBeat]) -> Iterator[RawBeat]:
        """The clock is checked once the first few have passed and one has an iNAV, or else at the end."""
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
