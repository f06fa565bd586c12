"""A scan taken part of the way through the method."""

from nrmc_core import MotionSource
from nrmc_core.motion.buffer import BinBuffer
from nrmc_core.motion.inav.tracking import InavSource
from nrmc_core.online import Online
from nrmc_core.pipeline import solve
from nrmc_core.reconstruction import estimate_scan
from nrmc_core.runtime.run import Given, Run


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


def started(settings, journal=None, **given):
    return Run.start(settings, journal, given=Given(**given))


def buffered(scan, settings, journal=None, **given):
    """The buffer with all beats in it. No round has been run."""
    buffer = BinBuffer(scan, started(settings, journal, **given))
    for beat in scan.beats:
        buffer.add(beat)
    return buffer


def fed(scan, settings, journal=None, schedule=None, **given):
    """The estimation as it stands after the last beat."""
    buffer = BinBuffer(scan, run := started(settings, journal, **given))
    online = Online(buffer, run, schedule)
    for beat in scan.beats:
        buffer.add(beat)
        online.advance()
    return online


def estimated(scan, settings, journal=None, schedule=None, **given):
    return estimate_scan(scan, started(settings, journal, **given), schedule)


def solved(scan, settings, journal=None, schedule=None, **given):
    """As `nrmc_core.reconstruct`, but with a `schedule` that lets a short scan have rounds."""
    run = started(settings, journal, **given)
    return solve(estimate_scan(scan, run, schedule), run)
