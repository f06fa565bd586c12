"""The command `nrmc serve`. The work is done in `gadgets.transports.server`."""

import os
import signal
import socket
import threading
from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.mrd.limits import Limits
from gadgets.transports.log import log_lines
from gadgets.transports.spool import DEFAULT_CAP_GB, Spool, default_folder
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import logger

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 9002
"""Only this machine can connect by default, since peers are not checked. The port is Gadgetron's usual one."""


def serve(
    host: Annotated[str, typer.Option("--host", help="Address to listen on. Peers are not checked.")] = DEFAULT_HOST,
    port: Annotated[int, typer.Option("--port", min=0, max=65535, help="0 takes any free port.")] = DEFAULT_PORT,
    spool: Annotated[
        Path | None,
        typer.Option("--spool", metavar="DIR", help="Folder for raw scans.", show_default="~/.local/state/nrmc/spool"),
    ] = None,
    spool_gb: Annotated[
        float, typer.Option("--spool-gb", min=0, help="Size cap of the spool; 0 keeps no raw data.")
    ] = DEFAULT_CAP_GB,
    scan_gb: Annotated[float, typer.Option("--scan-gb", min=0, help="Largest scan taken.")] = Limits.scan_bytes / 1e9,
    connections: Annotated[int, typer.Option("--connections", min=1, help="Most peers at once.")] = Limits.connections,
    silence_s: Annotated[
        float, typer.Option("--silence-s", min=0.01, max=86400, help="Seconds after which a silent peer is given up.")
    ] = Limits.silence_s,
    sequence: options.SequencePath = None,
    motion: options.Motion = None,
    preset: options.Preset = "default",
    assignments: options.Assignments = None,
    config: options.Config = None,
    device: options.Device = None,
) -> None:
    """Reconstruct the scans that Gadgetron, a scanner or a client sends over TCP."""
    settings = options.settings_from_flags(
        preset, assignments, config, motion=motion, device=device, sequence_path=sequence
    )
    if settings.sequence_path and not Path(settings.sequence_path).exists():
        raise InputError(f"There is no sequence, and no folder of them, at {settings.sequence_path!r}.")
    if settings.device == "cuda":  # Otherwise the warm-up runs the check, with the port already open.
        from nrmc_core.runtime.device import require_device

        require_device(settings.device)
    limits = Limits(scan_bytes=scan_gb * 1e9, connections=connections, silence_s=silence_s)
    store = Spool(spool or default_folder(), spool_gb * 1e9)
    listener = _listen(host, port)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with log_lines(with_thread=True):
        # The system holds connections from here on, while the libraries load.
        logger.info("listening on %s port %d", *listener.getsockname()[:2])
        if not listener.getsockname()[0].startswith(("127.", "::1")):
            logger.warning("There is no authentication or encryption: whoever can reach this port can use it.")
        store.announce()

        from gadgets.transports.server import Server
        from gadgets.transports.service import Service
        from gadgets.transports.warm_up import warm_up

        threading.Thread(target=warm_up, args=(settings,), name="warm-up", daemon=True).start()
        Server(listener, Service(settings, store, limits)).run(stop)
        logger.info("stopped")
    if any(thread.daemon for thread in threading.enumerate()):
        # A compiled kernel cannot be interrupted, and a normal exit would wait for it. The spool is already written.
        os._exit(0)


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"Cannot listen on {host} port {port}: {error.strerror}. Change --host or --port.") from None
