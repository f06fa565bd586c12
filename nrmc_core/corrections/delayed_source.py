"""Gradient delays also turn and shear a navigator, and with it every shift that is read from it."""

from dataclasses import replace

from nrmc_core.corrections.centre.delays import Delays
from nrmc_core.data.scan import Heartbeat
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.nonfatal import nonfatal

OPENING_BEATS = 24
"""Their cones show the delays to about a tenth of a microsecond."""


class DelayedSource(MotionSource):
    """Gives `source` the trajectories that were played, by the delays that the opening beats show.

    Later and better delays are not taken up, since all navigators must be alike.
    """

    def __init__(self, source: MotionSource, delays: Delays, journal: Journal) -> None:
        self._source, self._delays, self._journal = source, delays, journal
        self._opening: list[Heartbeat] | None = []
        self._played = delays.played

    @property
    def name(self) -> str:
        return self._source.name

    def add(self, beat: Heartbeat) -> None:
        if self._opening is None:
            imaging, inav = (part and self._played(part) for part in (beat.imaging, beat.inav))
            self._source.add(replace(beat, imaging=imaging, inav=inav))
            return
        self._opening.append(beat)
        if sum(each.imaging is not None for each in self._opening) >= OPENING_BEATS:
            self._end_opening()

    def trace_so_far(self) -> Trace | None:
        return self._source.trace_so_far()

    def trace(self) -> Trace:
        self._end_opening()
        return self._source.trace()

    def _end_opening(self) -> None:
        beats, self._opening = self._opening or [], None
        if imaging := {index: beat.imaging for index, beat in enumerate(beats) if beat.imaging}:
            with nonfatal("Finding the delays of the iNAVs", self._journal):
                self._delays.search(imaging)
                self._played = self._delays.played
        for beat in beats:
            self.add(beat)
