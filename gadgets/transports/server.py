"""The TCP server. Each connection has a thread and a session of its own, so that none can harm another."""

import ctypes
import gc
import socket
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace

from gadgets.transports.recovery import Recovery
from gadgets.transports.service import Service
from gadgets.transports.session import Session
from gadgets.transports.spool import Spool, scan_name
from nrmc_core.runtime.journal import logger

STOP_GRACE_S = 5.0
"""How long sessions get to end when the server stops. It lies below the 10 s after which `docker stop` kills it."""
_POLL_S = 0.1
"""How often the server looks for a request to stop. It only sets how promptly that happens."""
_REFUSAL_SILENCE_S = 2.0
"""How long a peer that is being refused may stay silent. It is a judgement: it need only send its header."""


class Server:
    """Accepts connections on `listener`, and recovers unfinished scans while there are none."""

    def __init__(self, listener: socket.socket, service: Service) -> None:
        self._listener, self._service = listener, service
        self._refusing_service = replace(
            service,
            spool=Spool(service.spool.folder, cap_bytes=0),
            limits=replace(service.limits, silence_s=_REFUSAL_SILENCE_S),
        )
        self._serving: dict[threading.Thread, Session] = {}
        self._refusing: dict[threading.Thread, Session] = {}
        self._has_worked = False

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set; then close the listener, and give the sessions `STOP_GRACE_S` to end."""
        recovery = Recovery(self._service)
        recovering = threading.Thread(target=self._recover, args=(recovery,), name="recovery", daemon=True)
        recovering.start()
        self._listener.settimeout(_POLL_S)
        with self._listener:
            while not stop.is_set():
                try:
                    self._admit(*self._listener.accept())
                except TimeoutError:
                    self._forget_ended()
                except (OSError, RuntimeError) as error:  # Out of files or threads, which may pass.
                    logger.error("Cannot take a connection: %s", error)
                    time.sleep(_POLL_S)
        logger.info("stopping")
        recovery.stop()
        sessions = self._serving | self._refusing
        for session in sessions.values():
            session.stop()
        deadline = time.monotonic() + STOP_GRACE_S
        for thread in (*sessions, recovering):
            thread.join(max(deadline - time.monotonic(), 0))

    def _recover(self, recovery: Recovery) -> None:
        recovery.run()
        if recovery.scans:
            self._has_worked = True

    def _admit(self, sock: socket.socket, address: tuple[str, int]) -> None:
        """Start a session. A connection over the limit is refused with a reason, and one over twice that is dropped."""
        self._forget_ended()
        most = self._service.limits.connections
        full = len(self._serving) >= most
        if full and len(self._refusing) >= most:
            logger.error("Dropped a connection from %s: over the limit of %d connections.", address[0], most)
            sock.close()
            return
        name = scan_name()
        with suppress(OSError):  # A peer that has already left is for the session to find.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        service = self._refusing_service if full else self._service
        session = Session(sock, service, name, origin=f"{address[0]} port {address[1]}")
        reason = f"The server is at its limit of {most} connections. Send the scan again later."
        work = (lambda: session.refuse(reason)) if full else session.run
        thread = threading.Thread(target=work, name=name, daemon=True)
        thread.start()
        (self._refusing if full else self._serving)[thread] = session

    def _forget_ended(self) -> None:
        """Drop the sessions that have ended, and give memory back to the system once the last scan is done."""
        for thread in [thread for thread in self._serving if not thread.is_alive()]:
            self._has_worked |= not self._serving.pop(thread).only_queried
        self._refusing = {thread: session for thread, session in self._refusing.items() if thread.is_alive()}
        if self._has_worked and not self._serving:
            self._has_worked = False
            _release_memory()
            logger.info("idle")


def _release_memory() -> None:
    """Return freed memory to the system. A scan is many small blocks, which glibc would otherwise keep for good."""
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError):  # Other C libraries lack it.
            ctypes.CDLL(None).malloc_trim(0)
