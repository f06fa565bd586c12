"""A minute scan as messages, a server on loopback, and a peer that can misbehave."""

import gc
import io
import json
import socket
import threading
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from input_forms import plain_scan

from gadgets.chain import run_chain
from gadgets.mrd.limits import Limits
from gadgets.mrd.scan_writer import scan_to_mrd
from gadgets.mrd.wire import CLOSE, Kind, acquisition_message, read_messages, text_message
from gadgets.transports.file import open_scan
from gadgets.transports.server import Server
from gadgets.transports.service import Service
from gadgets.transports.spool import Spool
from nrmc_core.data.scan import Grid
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings
from nrmc_core.simulation import Protocol, Subject, simulate

CAPTURES = Path(__file__).parent / "captures"
PATIENCE_S = 400
"""Only so that a test fails rather than hangs. Covers a cold compile of the kernels on a slow machine."""


def scan_as_messages(scan):
    """Its XML header, and its readouts."""
    xml, readouts = scan_to_mrd(scan)
    return xml, [acquisition_message(each) for each in readouts]


GRID = Grid((6, 8, 10), (120.0, 160.0, 200.0))
SCAN = plain_scan(GRID, GRID)
QUICK = Settings(motion="none", iterations=1, inav_iterations=1, bins=2, image_format="float")
XML, READOUTS = scan_as_messages(SCAN)

OPENINGS = {
    "link": [text_message(Kind.CONFIG_TEXT, b'<?xml version="1.0"?>\n'), text_message(Kind.HEADER, XML)],
    "client": [text_message(Kind.CONFIG_NAME, b"default.xml"), text_message(Kind.HEADER, XML)],
    "fire": [text_message(Kind.CONFIG_NAME, b"cones"), text_message(Kind.HEADER, XML + b"\0")],
}
WHOLE = [*OPENINGS["client"], *READOUTS, CLOSE]

REFINING = {"motion": "nonrigid", "iterations": 1, "inav_iterations": 1, "bins": 2, "states": 4, "refinement_steps": 4}


@cache
def breathing_scan():
    """`SCAN` is noise. This one is as cheap, and with `REFINING` its image comes from the default's refined fields."""
    grids = (Grid(shape, (138.0, 253.0, 253.0)) for shape in ((8, 14, 14), (8, 12, 12)))
    protocol = Protocol(*grids, beats=12, coils=2, cones_per_beat=8, states=4, inav_undersampling=1)
    return simulate(protocol, Subject(travel_mm=20))[0]


def fields_used(folder):
    return json.loads((folder / "summary.json").read_text())["inferred"]["fields"]


def joined(messages):
    return b"".join(map(bytes, messages))


def parse(data):
    return list(read_messages(io.BytesIO(data).read, Limits()))


def image_of_file(path, settings=QUICK):
    with open_scan(path) as (header, acquisitions):
        (volume,) = run_chain(header, acquisitions, settings, Journal())
    return volume.magnitude


def images(replies, series=1):
    decoded = (each.image() for each in replies if each.kind is Kind.IMAGE)
    return [image for image in decoded if image.image_series_index == series]


def final_image(replies):
    return np.concatenate([image.data[0] for image in images(replies)])


def assert_same_image(found, expected):
    """Up to rounding, by which two runs on one file also differ."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * np.max(expected))


def errors(replies):
    texts = (each.text.decode() for each in replies if each.kind in (Kind.TEXT, Kind.ERROR))
    return " ".join(text for text in texts if not text.startswith("WARNING"))


def undelivered(folder, name):
    """The file `name` of each scan whose peer had gone."""
    return [path for path in folder.glob(f"*.results/{name}") if ".finished" not in path.parent.suffixes]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return value


def connect(address, messages=()):
    sock = socket.create_connection(address, PATIENCE_S)
    sock.sendall(joined(messages))
    return sock


def replies_on(sock):
    """Everything up to the server's close; then hang up."""
    with sock, sock.makefile("rb") as stream:
        return list(read_messages(stream.read, Limits()))


def talk(address, messages, half_close=False):
    sock = connect(address, messages)
    if half_close:
        with suppress(OSError):
            sock.shutdown(socket.SHUT_WR)
    return replies_on(sock)


@contextmanager
def serving(folder, settings=QUICK, cap_bytes=1e9, solving=None, **limits):
    """The address of a server. On leaving, its sessions have ended by themselves."""
    listener, stop = socket.create_server(("127.0.0.1", 0)), threading.Event()
    service = Service(settings, Spool(folder, cap_bytes), Limits(**limits), solving or threading.Lock())
    thread = threading.Thread(target=Server(listener, service).run, args=(stop,))
    gc.freeze()  # An idle server collects garbage, and would search all that pytest has loaded.
    thread.start()
    try:
        yield listener.getsockname()
        wait_for_sessions()
    finally:
        stop.set()
        thread.join()
        gc.unfreeze()


def wait_for_sessions():
    wait_until(lambda: not any("Z-" in thread.name for thread in threading.enumerate()))
