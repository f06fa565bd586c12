"""Gradient delays also turn and shear a navigator, and with it every shift that is read from it."""

from dataclasses import replace

from nrmc_core.arrays import RealArray
from nrmc_core.corrections.gradient_delays import OPENING_BEATS, find_delays
from nrmc_core.corrections.readouts import Imperfections
from nrmc_core.data.scan import Heartbeat, Scan
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.runtime.journal import Journal, nonfatal
from nrmc_core.settings import CorrectionOptions


class DelayedSource(MotionSource):
    """Gives `source` the trajectories that were played, by the delays that the opening beats show.

    Later and better delays are not taken up, since all navigators must be alike.
    """

    def __init__(self, source: MotionSource, scan: Scan, options: CorrectionOptions, journal: Journal) -> None:
        self._source, self._scan, self._options, self._journal = source, scan, options, journal
        self._opening: list[Heartbeat] | None = []
        self.imperfections = Imperfections()
        """What the opening beats showed."""

    @property
    def name(self) -> str:
        return self._source.name

    def add(self, beat: Heartbeat) -> None:
        if self._opening is not None:
            self._opening.append(beat)
            if sum(each.imaging is not None for each in self._opening) >= OPENING_BEATS:
                self._end_opening()
        elif delays := self.imperfections.delays:
            imaging, inav = (part and delays.played(part) for part in (beat.imaging, beat.inav))
            self._source.add(replace(beat, imaging=imaging, inav=inav))
        else:
            self._source.add(beat)

    def first_shift_mm(self, beat: int) -> RealArray | None:
        return self._source.first_shift_mm(beat)

    def trace_so_far(self) -> Trace | None:
        return self._source.trace_so_far()

    def trace(self) -> Trace:
        self._end_opening()
        return self._source.trace()

    def _end_opening(self) -> None:
        beats, self._opening = self._opening or [], None
        if imaging := {index: beat.imaging for index, beat in enumerate(beats) if beat.imaging}:
            with nonfatal("Finding the delays of the iNAVs", self._journal):
                delays, centre = find_delays(imaging, self._scan, self._options)
                self.imperfections = Imperfections(delays, centre=centre)
        for beat in beats:
            self.add(beat)
