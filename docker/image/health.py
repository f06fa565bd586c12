#!/opt/nrmc/bin/python
"""The server image's health check: exit with 0 if nrmc answers an MRD query on port NRMC_PORT of this container.

The server answers on the connection's own thread, whatever is being solved, and neither stores nor logs the query.
The bytes are spelled out because `gadgets.mrd.wire` would load NumPy and HDF5 for every check.
"""

import os
import socket
import struct
import sys

PATIENCE_S = 20.0
_QUERY, _RESPONSE, _CLOSE = 6, 7, 4
_QUESTION, _CORRELATION_ID = b"gadgetron::info", 1
_RESPONSE_HEAD = struct.Struct("<HQQ")  # message id, correlation id, length of the text
_LONGEST_REPLY_BYTES = 4096


def ask(port: int) -> str:
    """The server's name and version. Raises OSError."""
    query = struct.pack("<HQQQ", _QUERY, 0, _CORRELATION_ID, len(_QUESTION)) + _QUESTION
    close = struct.pack("<H", _CLOSE)
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as sock, sock.makefile("rb") as stream:
        sock.sendall(query + close)
        reply = stream.read(_LONGEST_REPLY_BYTES)
    text = reply[_RESPONSE_HEAD.size : -len(close)]
    if (
        not text.startswith(b"nrmc")
        or reply != _RESPONSE_HEAD.pack(_RESPONSE, _CORRELATION_ID, len(text)) + text + close
    ):
        raise ConnectionError(f"the reply was {reply[:60]!r}")
    return text.decode(errors="replace")


def main() -> int:
    port = int(os.environ["NRMC_PORT"])
    try:
        print(ask(port))
    except OSError as error:
        print(f"nrmc does not answer on port {port}: {error}. To use another port, set NRMC_PORT and not --port.")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
