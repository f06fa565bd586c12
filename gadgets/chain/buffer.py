"""The gadget that holds a scan's beats, by provisional respiratory bin, until the scan ends."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import cast

from gadgets.chain.messages import ScanStart
from nrmc_core.journal import logger
from nrmc_core.motion.tracking import TrackedBeat


@dataclass(frozen=True)
class BufferedScan:
    start: ScanStart
    bins: dict[int, list[TrackedBeat]] = field(default_factory=dict)
    """Beats by provisional bin, -1 holding the untracked. The reconstruction settles the final bins."""

    @property
    def beats(self) -> list[TrackedBeat]:
        """All beats, in scan order."""
        return sorted(chain.from_iterable(self.bins.values()), key=lambda beat: beat.index)


def buffer_by_bin(messages: Iterable[ScanStart | TrackedBeat]) -> Iterator[BufferedScan]:
    """Yield the whole scan, once its last beat is in."""
    stream = iter(messages)
    scan = BufferedScan(cast(ScanStart, next(stream)))
    for beat in cast(Iterator[TrackedBeat], stream):
        scan.bins.setdefault(beat.provisional_bin, []).append(beat)
    logger.info("heartbeats received: %d", len(scan.beats))
    yield scan
