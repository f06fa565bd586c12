"""A scan taken part of the way through the method."""

from itertools import islice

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


def estimates(scan, settings, journal=None, schedule=None, **given):
    """Those that follow the scan's end: as tracked, then as self-tracked, and so on until the final one."""
    return fed(scan, settings, journal, schedule, **given).finish(scan.recordings)


def estimated(scan, settings, journal=None, schedule=None, **given):
    return estimate_scan(scan, started(settings, journal, **given), schedule)


def self_tracked(scan, settings, journal=None, **given):
    """The estimate before registration."""
    return list(islice(estimates(scan, settings, journal, **given), 2))[-1]


def final(online, settings, journal=None, recordings=()):
    """The result of an estimation that has been `fed`."""
    return solve(list(online.finish(recordings))[-1], started(settings, journal))


def solved(scan, settings, journal=None, schedule=None, **given):
    """As `nrmc_core.reconstruct`, but with a `schedule` that lets a short scan have rounds."""
    run = started(settings, journal, **given)
    return solve(estimate_scan(scan, run, schedule), run)
