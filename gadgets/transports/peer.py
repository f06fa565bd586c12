"""One connection, with a thread for each direction, so that the network need not wait for the computation."""

import io
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from itertools import chain
from queue import SimpleQueue
from typing import Any

from gadgets.mrd.limits import Limits
from gadgets.mrd.wire import CLOSE, Kind, Message, WireError, read_messages, response_message
from gadgets.series import describe
from gadgets.transports.backlog import Backlog
from gadgets.transports.spool_file import SpoolFile
from gadgets.transports.stream import CONFIG_KINDS
from nrmc_core.runtime.journal import logger

_BUFFER_BYTES = 4 * 2**20
"""The size of the receive buffer. It is a judgement: many readouts, so that a backlog clears in few system calls."""
_LINGER_S = 2.0
"""How long the peer has to hang up after the close message, since hanging up first could destroy the last replies.

It is a judgement: longer than a round trip on the network, and short enough not to delay the results.
"""
_RECEIPT_S = 10.0
"""How long it has if images were sent. It is a judgement of the time to read what the network's buffers can hold."""
_MOST_QUERIES = 64
"""The most queries on one connection. It lies far above a client's needs, and bounds the replies that can queue up."""
_QUEUED = (*CONFIG_KINDS, Kind.HEADER, Kind.TEXT, Kind.ACQUISITION, Kind.WAVEFORM, Kind.CLOSE)
"""The kinds of message that are passed on to the session. Others are only spooled."""


class Peer(io.RawIOBase):
    """The other end of a connection. Its messages are read, spooled and queued from the moment that this is made.

    Call `finish` to end its threads. It is a raw stream only so that `io.BufferedReader` can read from it.
    """

    def __init__(
        self,
        sock: socket.socket,
        limits: Limits,
        file: SpoolFile,
        opening: Sequence[Message],
        note: Message | None,
        name: str,
    ) -> None:
        """`opening` holds messages that were already read from `sock`. `note` is spooled after the header."""
        self.bytes_received = 0
        self.scan_ended = threading.Event()
        """Set when all that will come has been spooled and queued."""
        self._socket, self._limits, self._file, self._opening, self._note = sock, limits, file, opening, note
        self._incoming = Backlog()
        self._outgoing: SimpleQueue[Message] = SimpleQueue()
        self._unspooled = bytearray()
        self._spooling = False
        """Whether the data have begun. A connection that sends none leaves no file."""
        self._hung_up = self._lost = self._interrupted = False
        sock.settimeout(limits.silence_s)
        self._reader = threading.Thread(target=self._read, name=name, daemon=True)
        self._writer = threading.Thread(target=self._write, name=name, daemon=True)
        self._reader.start()
        self._writer.start()

    def messages(self) -> Iterator[Message]:
        """Yield the peer's messages as they arrive, until its close message. Any other end raises WireError."""
        while not isinstance(item := self._incoming.get(), WireError):
            if item.kind is Kind.CLOSE:
                return
            yield item
        raise item

    def send(self, message: Message) -> None:
        """Queue a message for sending. This never waits or fails, and nothing is sent after a close message."""
        self._outgoing.put(message)

    def spool_only(self) -> None:
        """Go on spooling the scan, but stop queueing it in memory, since nobody will ask for the rest."""
        self._incoming.abandon()

    def interrupt(self) -> None:
        """Stop receiving. This may be called from any thread."""
        self._interrupted = True
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RD)

    def finish(self, needs_receipt: bool = False) -> bool:
        """Spool the rest of the scan, send the close message and hang up. Return whether all replies were delivered.

        Sending succeeds even if nobody reads. The only receipt is that the peer hangs up in good order, since the
        system resets a connection that is closed with replies unread.
        """
        self.scan_ended.wait()  # A peer may stop sending at our close.
        self.send(CLOSE)
        self._writer.join()
        self._reader.join(_RECEIPT_S if needs_receipt else _LINGER_S)
        delivered = not self._lost and (self._hung_up or not needs_receipt)
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._interrupted = True
        self._reader.join()
        self._socket.close()
        return delivered

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # One write for each receive: nothing waits in memory for the network, and a backlog clears in few calls.
        self._spool()
        try:
            count = 0 if self._interrupted else self._socket.recv_into(buffer)
        except TimeoutError:
            self._lost = True
            raise WireError(f"The peer was silent for {self._limits.silence_s:g} s.") from None
        except OSError as error:
            self._lost = True
            raise WireError(f"The connection was lost: {error.strerror}.") from None
        self.bytes_received += count
        return count

    def _spool(self) -> None:
        if self._spooling and self._unspooled:
            self._file.write(self._unspooled)
            self._unspooled.clear()

    def _read(self) -> None:
        """Run the reading thread: receive the scan, close its spool file, and report any fault to `messages`."""
        fault = None
        try:
            self._receive_messages()
        except Exception as error:  # Whatever it is, the session must not wait for ever.
            cause = str(error) if isinstance(error, WireError) else f"Reading failed: {describe(error)}."
            fault = WireError("The server is stopping." if self._interrupted else cause)
        try:
            self._spool()
            self._file.close(whole=fault is None)
        finally:
            if fault:  # Only now, so that whoever reports it knows what the spool holds.
                self._incoming.put(fault)
            self.scan_ended.set()
        self._await_hang_up()

    def _receive_messages(self) -> None:
        """Answer each query, and spool and queue every other message, up to the close."""
        stream = io.BufferedReader(self, _BUFFER_BYTES)
        queries = 0
        try:
            for message in chain(self._opening, read_messages(stream.read, self._limits)):
                if message.kind is Kind.QUERY:
                    if (queries := queries + 1) > _MOST_QUERIES:
                        raise WireError(f"The peer sent more than the limit of {_MOST_QUERIES} queries.")
                    self.send(response_message(message, f"nrmc {version('nrmc')}".encode()))
                    continue
                self._unspooled += bytes(message)
                if message.kind is Kind.HEADER and self._note:
                    self._unspooled += bytes(self._note)
                if not self._spooling and (message.kind is Kind.ACQUISITION or len(self._unspooled) > _BUFFER_BYTES):
                    self._spooling = True
                    self._spool()
                if message.kind is Kind.CLOSE:
                    self._spool()
                if message.kind in _QUEUED:
                    self._incoming.put(message)
        finally:
            stream.detach()

    def _await_hang_up(self) -> None:
        """Discard whatever else the peer sends, until it hangs up."""
        while not self._interrupted:
            try:
                if not self._socket.recv(2**16):
                    break
            except TimeoutError:
                continue
            except OSError:
                self._lost = True
                break
        self._hung_up = True

    def _write(self) -> None:
        """Run the writing thread: send the queued messages up to the close, and note if the peer did not take them."""
        try:
            while (message := self._outgoing.get()).kind is not Kind.CLOSE:
                self._socket.sendall(bytes(message))
            # Sending to a peer that has left can succeed, so one that hangs up first is taken to have left.
            if self._hung_up:
                self._lost = True
            self._socket.sendall(bytes(CLOSE))
        except OSError as error:
            self._lost = True
            if self.bytes_received:
                logger.info("the peer takes no more replies: %s", error.strerror or "it has stopped reading")
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
