"""Play the scanner's part: send a scan to an MRD server, and collect what comes back."""

import math
import socket
import threading
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic

import ismrmrd

from gadgets.ingest.clock import ticks_between
from gadgets.mrd.acquisition import Acquisition, CutOff
from gadgets.mrd.header import Header
from gadgets.mrd.limits import Limits
from gadgets.mrd.noise_scan import with_other_noise
from gadgets.mrd.waveform import Waveform
from gadgets.mrd.wire import (
    CLOSE,
    Kind,
    Message,
    WireError,
    acquisition_message,
    read_messages,
    text_message,
    waveform_message,
)
from gadgets.transports.stream import parameters_message
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import Settings

_CONNECT_S = 10.0
"""How long to wait for the server to accept. It is a judgement: long for a network, and short for a person."""
_LONGEST_PAUSE_S = 10.0
"""A longer step in the time stamps is taken for a change of clock, and is not waited for.

It is a judgement, well above the few heartbeats that a scan may let pass.
"""
_REPLY_LIMITS = Limits(message_bytes=4 * Limits.voxels + Limits.text_bytes, scan_bytes=math.inf)
"""One reply may hold the largest volume that is allowed, as float32, with its attributes."""


@dataclass
class Reply:
    """All that the server sent back for one scan."""

    images: list[ismrmrd.Image] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    """The errors that the server reported, and any failure of the connection."""
    arrived_s: dict[int, float] = field(default_factory=dict)
    """When the last image of each series arrived, by `time.monotonic`, keyed by the series' index."""


def scan_messages(
    header: Header, acquisitions: Iterable[Acquisition], parameters: dict[str, object], journal: Journal
) -> Iterator[Message]:
    """Yield a scan's messages in the order of Siemens' FIRE: config, header, parameters, data and close.

    A scan that was cut off gets no close message, so that the server also knows that it is partial.
    """
    yield text_message(Kind.CONFIG_NAME, b"default")
    yield text_message(Kind.HEADER, header.xml + b"\0")
    if parameters:
        yield parameters_message(parameters)
    waveforms, ending = _WaitingWaveforms(header.waveforms), [CLOSE]
    try:
        for readout in with_other_noise(acquisitions, header.other_noise, header.coil_names):
            yield from waveforms.until(int(readout.head["acquisition_time_stamp"]))
            yield acquisition_message(readout)
    except CutOff as cause:
        journal.warn(Code.PARTIAL_SCAN, str(cause))
        ending = []
    yield from waveforms.until(None)
    yield from ending


class _WaitingWaveforms:
    """Puts a file's waveforms, which are stored apart, back among its readouts in order of time.

    The packets of each ID keep their stored order, which the receiver needs to follow a clock that wraps round.
    """

    def __init__(self, source: Iterable[Waveform]) -> None:
        self._source = source
        self._by_id: defaultdict[int, deque[Waveform]] = defaultdict(deque)

    def until(self, stamp: int | None) -> Iterator[Message]:
        """Yield the packets that begin no later than `stamp`, the earliest first. If it is None, yield all that are
        left.
        """
        for waveform in self._source:
            self._by_id[int(waveform.head["waveform_id"])].append(waveform)
        while self._by_id:
            stamps = {number: int(queue[0].head["time_stamp"]) for number, queue in self._by_id.items()}
            now = min(stamps.values()) if stamp is None else stamp
            wait, number = min((ticks_between(now, each, Settings.tick_ms), number) for number, each in stamps.items())
            if wait > 0 and stamp is not None:
                return
            yield waveform_message(self._by_id[number].popleft())
            if not self._by_id[number]:
                del self._by_id[number]


def exchange(address: tuple[str, int], messages: Iterable[Message], tick_ms: float | None = None) -> Reply:
    """Send `messages` to the server while receiving its replies. Raises ConnectionError if it cannot be reached.

    With `tick_ms`, the readouts are sent at the pace of their time stamps.
    """
    try:
        sock = socket.create_connection(address, _CONNECT_S)
    except OSError as error:
        raise ConnectionError(
            f"Cannot connect to {address[0]} port {address[1]}: {error.strerror or error}. Is `nrmc serve` running?"
        ) from None
    sock.settimeout(None)  # A reconstruction takes as long as it takes.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    ended = threading.Event()
    with sock, ThreadPoolExecutor(1) as pool:
        sending = pool.submit(_send, sock, messages if tick_ms is None else paced(messages, tick_ms, ended))
        try:
            reply = _receive(sock)
        finally:
            ended.set()
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        sending.result()
    return reply


def paced(messages: Iterable[Message], tick_ms: float, ended: threading.Event) -> Iterator[Message]:
    """Yield the messages, but hold each readout back until its time stamp is due or `ended` is set."""
    due_s, previous = monotonic(), None
    for message in messages:
        if message.kind is Kind.ACQUISITION:
            stamp = int(message.acquisition().head["acquisition_time_stamp"])
            pause_s = 0.0 if previous is None else (stamp - previous) * tick_ms / 1000
            if 0 < pause_s <= _LONGEST_PAUSE_S:
                due_s += pause_s
            previous = stamp
            ended.wait(max(due_s - monotonic(), 0))
        yield message


def _send(sock: socket.socket, messages: Iterable[Message]) -> None:
    """Send the messages. If the last is not a close, shut down the sending side, so that the server does not wait."""
    closed = False
    try:
        for message in messages:
            try:
                sock.sendall(bytes(message))
            except OSError:
                return  # The replies, or their absence, say why.
            closed = message.kind is Kind.CLOSE
    finally:
        if not closed:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_WR)


def _receive(sock: socket.socket) -> Reply:
    """Collect the server's images and errors until it closes, and log its other texts."""
    reply = Reply()
    try:
        with sock.makefile("rb") as stream:
            for message in read_messages(stream.read, _REPLY_LIMITS):
                if message.kind is Kind.IMAGE:
                    reply.images.append(message.image())
                    reply.arrived_s[reply.images[-1].image_series_index] = monotonic()
                elif message.kind in (Kind.TEXT, Kind.ERROR):
                    text = message.text.decode(errors="replace").strip()
                    if text.startswith("WARNING"):
                        logger.warning("server: %s", text.removeprefix("WARNING").strip())
                    elif message.kind is Kind.ERROR or "ERROR" in text:
                        reply.errors.append(text.removeprefix("ERROR").strip())
                    else:
                        logger.info("server: %s", text)
    except (WireError, OSError) as error:
        reply.errors.append(f"The server's reply broke off. {error}")
    return reply
