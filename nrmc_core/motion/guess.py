"""A motion source that knows the course of the breathing at best, and leaves the millimetres to the imaging data."""

from abc import abstractmethod

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Heartbeat
from nrmc_core.motion.self_navigation.glimpse import Glimpse
from nrmc_core.motion.source import MotionSource, Trace
from nrmc_core.runtime.journal import Journal


class FirstGuess(MotionSource):
    """Its own trace has every beat at rest. `navigate` replaces that, once the readouts are calibrated."""

    fallback: "FirstGuess | None" = None
    """For when its signals are missing, or do not show the motion in the imaging data."""
    is_demanded = False
    """Whether a setting names it."""
    is_witness = True
    """Whether its signals are measured apart from the fit, and so can vouch for a small motion."""

    def __init__(self) -> None:
        self._beats, self.scan_has_ended = 0, False

    @property
    def label(self) -> str:
        return self.name.replace("_", " ")

    @abstractmethod
    def signals(self, glimpse: Glimpse) -> RealArray | None:
        """[row, signal] at the glimpse's times. Some mixture of them follows the breathing, with any sign and scale."""

    def unaided_course(self, glimpse: Glimpse) -> RealArray | None:
        """[row] the depth of breath, if that is known even where the imaging data show nothing."""
        return None

    def compare(self, times_s: RealArray, depths: RealArray, journal: Journal) -> None:
        """Report how it differs from the `depths` [row] that were found in the end."""

    def add(self, beat: Heartbeat) -> None:
        self._beats += 1
        if self.fallback:
            self.fallback.add(beat)

    def trace_so_far(self) -> Trace:
        return Trace(np.zeros((self._beats, 3)))

    def trace(self) -> Trace:
        for source in self.in_order():
            source.scan_has_ended = True
        return self.trace_so_far()

    def in_order(self) -> list["FirstGuess"]:
        return [self, *(self.fallback.in_order() if self.fallback else ())]
