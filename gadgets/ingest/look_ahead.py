"""Read the opening of a stream before it is decided how to read the stream."""

from collections import deque
from collections.abc import Iterable, Iterator

from gadgets.mrd.acquisition import Acquisition


class LookAhead:
    """Whatever `peek` has read is `held`, and comes again from `replay`. So does an error that it has met."""

    def __init__(self, acquisitions: Iterable[Acquisition]) -> None:
        self.held: deque[Acquisition] = deque()
        self._source = iter(acquisitions)
        self._error: Exception | None = None

    def peek(self) -> Iterator[Acquisition]:
        """Yield the readouts that have not been read yet."""
        try:
            for readout in self._source:
                self.held.append(readout)
                yield readout
        except Exception as error:
            self._error = error
            raise

    def replay(self) -> Iterator[Acquisition]:
        """Yield the whole stream, and let go of each held readout as it passes."""
        while self.held:
            yield self.held.popleft()
        if self._error:
            raise self._error
        yield from self._source
