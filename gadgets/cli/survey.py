"""The dry run of `nrmc inspect`: split a scan into heartbeats, count them, and see which corrections it allows."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import cast

from gadgets.buffer import check_inavs, warn_of_unusable_inavs
from gadgets.chain import check_machine
from gadgets.ingest.census import Census
from gadgets.ingest.completeness import CompletenessCheck
from gadgets.ingest.grids import Grids
from gadgets.messages import ScanEnd, ScanStart
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.mrd.limits import LimitError
from gadgets.pulseq.join import with_sequence
from gadgets.split import split_heartbeats
from nrmc_core.data.scan import Grid, Heartbeat
from nrmc_core.data.validation import check_timing
from nrmc_core.errors import InputError
from nrmc_core.motion.inav.tracking import inav_source
from nrmc_core.motion.surrogates import check_surrogates
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.memory import check_memory, memory_needed_bytes
from nrmc_core.settings import SETTINGS, Settings

MOTIONS = SETTINGS["motion"].choices
_CORRECTIONS = tuple(motion for motion in MOTIONS if motion != "none")


@dataclass
class Beats:
    """Counts of the heartbeats that a reconstruction would get."""

    start: ScanStart
    times_s: list[float] = field(default_factory=list)
    complete: int = 0
    """How many have both imaging readouts and an iNAV."""
    readouts: Counter[str] = field(default_factory=Counter)
    """The number of readouts, under the keys `imaging` and `iNAV`."""
    imaging_samples: int = 0
    coils: int = 0

    def add(self, beat: Heartbeat) -> None:
        self.times_s.append(beat.time_s)
        self.complete += bool(beat.imaging and beat.inav)
        self.imaging_samples += beat.imaging.data.shape[1] if beat.imaging else 0
        for role, block in (("imaging", beat.imaging), ("iNAV", beat.inav)):
            if block:
                self.readouts[role] += len(block.lengths)
                self.coils = len(block.data)


@dataclass
class Survey:
    """What the dry run found."""

    header: Header
    """The scan's header, with the grids of its Pulseq file if it has one."""
    census: Census
    beats: Beats | None = None
    """The heartbeats, or None for a scan that is refused whatever the correction."""
    refusals: dict[str, str] = field(default_factory=dict)
    """The reason, for each of `MOTIONS` that cannot be used."""
    memory_bytes: dict[str, int] = field(default_factory=dict)
    """The expected peak, for each of `MOTIONS` that the data allow."""


def survey_scan(header: Header, acquisitions: Iterable[Acquisition], settings: Settings, journal: Journal) -> Survey:
    """Read every readout once and describe the scan. One that would be refused is still counted to its end."""
    census = Census()
    counted = census.count(acquisitions)
    header, readouts, settings = with_sequence(header, counted, settings, journal)
    survey = Survey(header, census)
    largest = Grids(header, settings).largest  # Its error passes: without a grid there is nothing to describe.
    try:
        messages = split_heartbeats(readouts, header, settings, journal, follows_motion=settings.motion != "none")
        beats = Beats(start := cast(ScanStart, next(messages)))
        for message in messages:
            if isinstance(message, Heartbeat):
                beats.add(message)
                if message.imaging:
                    check_timing(message.imaging, start, settings)
            elif isinstance(message, ScanEnd):
                beats.start = replace(start, recordings=message.recordings)
    except LimitError:
        raise
    except InputError as error:
        deque(CompletenessCheck(header, journal).until_cut_off(counted), maxlen=0)  # For the census.
        survey.refusals = dict.fromkeys(MOTIONS, census.damage or str(error))
        return survey
    if census.damage:
        survey.refusals = dict.fromkeys(MOTIONS, census.damage)
        return survey

    survey.beats = beats
    warn_of_unusable_inavs(start, journal)
    _judge_corrections(survey, beats, largest, settings)
    return survey


def _judge_corrections(survey: Survey, beats: Beats, largest: Grid, settings: Settings) -> None:
    """Fill in the survey's `refusals` and `memory_bytes`, for a scan whose `beats` could all be read."""
    start = beats.start
    try:
        check_inavs(start, replace(settings, motion="translation"))
        if inav_source(start, settings) is None:
            check_surrogates(start, settings)
    except InputError as error:
        survey.refusals = dict.fromkeys(_CORRECTIONS, str(error))
    if start.inav_grid and not beats.complete:
        survey.refusals = dict.fromkeys(_CORRECTIONS, "No heartbeat has both imaging readouts and an iNAV.")
    for motion in [motion for motion in MOTIONS if motion not in survey.refusals]:
        chosen = replace(settings, motion=motion)
        survey.memory_bytes[motion] = memory_needed_bytes(start.grid, beats.coils, chosen, beats.imaging_samples)
        try:
            check_machine(largest, survey.header.coils, chosen)
            check_memory(start.grid, beats.coils, chosen)
            check_memory(start.grid, beats.coils, chosen, beats.imaging_samples)
        except InputError as error:
            survey.refusals[motion] = str(error)
