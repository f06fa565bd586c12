"""The gadget that Gadgetron starts, as `python -m gadgetron PORT gadgets.transports.external reconstruct`.

The `gadgetron` package connects and reads the config and header. nrmc then takes over the socket, because the package's
reader loops for ever once its peer has dropped, and its ending looks like success even after an exception. If the
package rejects the header, or the link drops before it, nrmc is never called and the scan is not spooled.
"""

import io
import logging
import math
import os
import socket
from pathlib import Path
from typing import Any

from gadgets.files.settings.load import settings_from_file
from gadgets.mrd.limits import Limits
from gadgets.mrd.wire import Kind, text_message
from gadgets.series import describe
from gadgets.transports.dialect import Dialect
from gadgets.transports.log import log_lines
from gadgets.transports.peer import Peer
from gadgets.transports.spool import DEFAULT_CAP_GB, Spool, default_folder, scan_name
from gadgets.transports.spool_file import SpoolFile
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import Settings


def reconstruct(connection: Any) -> None:
    """Serve one scan on a `gadgetron.external.Connection`.

    A client can send Gadgetron any chain, so its properties count as remote. Local settings come from the chain file
    that the environment variable NRMC_CONFIG names. NRMC_SPOOL names the spool folder, and NRMC_SPOOL_GB caps it.
    """
    # The package closes whatever it finds here when we return.
    sock, connection.socket = connection.socket.socket, io.BytesIO()
    config, header = connection.raw_bytes.config, connection.raw_bytes.header
    # It also logs every library at debug level, and would print our lines a second time, unescaped.
    logging.getLogger().setLevel(logging.WARNING)
    logger.propagate = False
    spool = Spool(Path(os.environ.get("NRMC_SPOOL") or default_folder()))
    with log_lines():
        try:
            spool.cap_bytes = _spool_cap_gb() * 1e9
            spool.announce()
            # Imported here so that Gadgetron also hears of a library that fails to load.
            from gadgets.transports.session import serve_connected

            local_config = os.environ.get("NRMC_CONFIG")
            settings = settings_from_file(Path(local_config), Settings()) if local_config else Settings()
        except Exception as error:
            _only_spool(sock, config, header, spool, f"The gadget could not start. {describe(error)}")
        else:
            serve_connected(sock, config=config, header=header, settings=settings, spool=spool)


def _spool_cap_gb() -> float:
    """Return the spool's cap from NRMC_SPOOL_GB. Raises InputError unless that is a number of at least 0."""
    text = os.environ.get("NRMC_SPOOL_GB") or DEFAULT_CAP_GB
    try:
        cap_gb = float(text)
    except ValueError:
        cap_gb = math.nan
    if not cap_gb >= 0:
        raise InputError(f"NRMC_SPOOL_GB cannot be {text!r}. Give a number of GB, or 0 to keep no raw data.")
    return cap_gb


def _only_spool(sock: socket.socket, config: bytes, header: bytes, spool: Spool, reason: str) -> None:
    """Save the scan's raw data without reconstructing it, and then send Gadgetron the `reason` as an error.

    The error must come last, since Gadgetron stops forwarding data when it gets one.
    """
    logger.error("%s", reason)
    name = scan_name()
    file = SpoolFile(spool, name, Journal())
    opening = text_message(Kind.CONFIG_TEXT, config), text_message(Kind.HEADER, header)
    peer = Peer(sock, Limits(), file, opening, None, name)
    peer.spool_only()
    peer.scan_ended.wait()
    peer.send(Dialect.GADGETRON_LINK.error(f"{reason} {file.whereabouts}".rstrip()))
    peer.finish()
    file.release()
