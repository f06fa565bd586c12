"""The messages that a connection has received and its session has not yet taken."""

import threading
from collections import deque

from gadgets.mrd.wire import Message, WireError
from nrmc_core.runtime.machine import usable_memory_bytes

MEMORY_SHARE = 1 / 16
"""The share of the memory that a backlog may fill. It is a judgement: minutes of a scanner's data, so that only a file
that is sent at full speed has to wait."""


class Backlog:
    """A queue of bounded size. The memory guard sees a readout only once it has left this queue."""

    def __init__(self) -> None:
        self._items: deque[Message | WireError] = deque()
        self._room_bytes, self._is_wanted = MEMORY_SHARE * usable_memory_bytes(), True
        self._changed = threading.Condition()

    def put(self, item: Message | WireError) -> None:
        """Queue a message or a fault, and then wait for as long as the backlog is too large."""
        with self._changed:
            if self._is_wanted:
                self._items.append(item)
                self._room_bytes -= _size(item)
                self._changed.notify_all()
            self._changed.wait_for(lambda: self._room_bytes >= 0 or not self._is_wanted)

    def get(self) -> Message | WireError:
        with self._changed:
            self._changed.wait_for(lambda: self._items)
            self._room_bytes += _size(item := self._items.popleft())
            self._changed.notify_all()
            return item

    def abandon(self) -> None:
        """Drop all that is queued, and all that is put later."""
        with self._changed:
            self._is_wanted = False
            self._items.clear()
            self._changed.notify_all()


def _size(item: Message | WireError) -> int:
    return len(item.fixed) + len(item.body) if isinstance(item, Message) else 0
