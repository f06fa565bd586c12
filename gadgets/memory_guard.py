"""Refuse a scan that outgrows the memory while it is read, before it can take the process down."""

from collections.abc import Iterable, Iterator

from gadgets.messages import ScanMessage
from gadgets.mrd.acquisition import Acquisition
from nrmc_core.data.scan import Heartbeat
from nrmc_core.runtime.memory import SampleLimit


class MemoryGuard:
    """Stands on both sides of the first gadget. It raises TooLargeError in place of a readout.

    Readouts count until they come out as a heartbeat, since that may not be before the scan's end. From then on only
    its imaging samples do.
    """

    limit: SampleLimit
    """To be set before the first readout is taken. A Pulseq file must be read first, since it gives the grid."""

    def __init__(self) -> None:
        self._imaging = self._waiting = 0

    def count_readouts(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        for readout in acquisitions:
            self._waiting += readout.data.shape[1]
            self.limit.check(len(readout.data), self._imaging + self._waiting)
            yield readout

    def count_beats(self, messages: Iterable[ScanMessage]) -> Iterator[ScanMessage]:
        for message in messages:
            if isinstance(message, Heartbeat):
                self._imaging += message.imaging.sample_count if message.imaging else 0
                self._waiting = 0
            yield message
