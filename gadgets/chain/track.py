"""The gadget that turns each heartbeat's iNAV into a heart position while the scan runs."""

from collections.abc import Iterable, Iterator
from typing import cast

from gadgets.chain.messages import ScanStart
from nrmc_core.device import require_device
from nrmc_core.journal import Journal
from nrmc_core.motion.tracking import TrackedBeat, Tracker
from nrmc_core.scan import Heartbeat
from nrmc_core.settings import Settings


def track_inavs(
    messages: Iterable[ScanStart | Heartbeat], settings: Settings, journal: Journal
) -> Iterator[ScanStart | TrackedBeat]:
    """Pass on the scan's start, then every beat in order; the first few wait for the tracker to warm up."""
    require_device(settings.device)
    stream = iter(messages)
    start = cast(ScanStart, next(stream))
    tracker = Tracker(start.inav_grid, start.noise, settings, journal)
    yield start
    for beat in cast(Iterator[Heartbeat], stream):
        yield from tracker.add(beat)
    yield from tracker.flush()
