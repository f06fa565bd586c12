"""A scan taken part of the way through the method."""

from nrmc_core import MotionSource
from nrmc_core.data.scan import ScanSetup
from nrmc_core.motion.inav.tracking import InavSource
from nrmc_core.reconstruction import Overrides, Reconstruction


class Replay(MotionSource):
    """A trace that is already known."""

    def __init__(self, trace):
        self.known = trace

    def trace(self):
        return self.known


def inav_trace(scan, settings):
    source = InavSource(scan.inav_grid, scan.noise, settings, settings.bins)
    for beat in scan.beats:
        source.add(beat)
    return source.trace()


def fed(scan, settings, journal=None, **overrides):
    setup = ScanSetup(
        scan.grid, scan.inav_grid, scan.noise, continuous=scan.continuous, recordings=lambda: scan.recordings
    )
    reconstruction = Reconstruction(setup, settings, journal, overrides=Overrides(**overrides))
    for beat in scan.beats:
        reconstruction.add(beat)
    return reconstruction


def finished(scan, settings, journal=None, **overrides):
    return fed(scan, settings, journal, **overrides).finish()
