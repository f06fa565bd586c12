"""Scans that overlap in one process, and a peer that sends faster than its scan is taken."""

import socket
import threading
from contextlib import closing
from unittest import mock

import pytest
from input_forms import Form, plain_scan

from gadgets.chain import run_chain
from gadgets.mrd.header import parse_header
from gadgets.mrd.wire import CLOSE, Kind, Message, acquisition_message, text_message
from gadgets.transports.backlog import MEMORY_SHARE, Backlog
from gadgets.transports.session import serve_connected
from gadgets.transports.spool import Spool
from nrmc_core import Grid, Journal, Settings
from nrmc_core.runtime.memory import TooLargeError, memory_needed_bytes


def test_a_scan_that_fits_alone_is_refused_only_while_another_holds_its_samples():
    scan = plain_scan(Grid((8, 12, 12), (64, 96, 96)), None)
    form, settings = Form.of(scan), Settings(motion="none", scanner_corrections=False, iterations=1)
    samples = sum(beat.imaging.sample_count for beat in scan.beats)
    needed_bytes = memory_needed_bytes(scan.grid, len(scan.noise), settings, round(1.3 * samples))

    def volumes():
        tight = settings.updated({"memory_limit_gb": needed_bytes / 1e9})
        return run_chain(parse_header(form.xml), form.readouts(), tight, Journal())

    with closing(volumes()) as under_way:
        next(under_way)
        with pytest.raises(TooLargeError, match="Together with the scans that are under way"):
            next(volumes())
    assert len(list(volumes())) == 1


@pytest.mark.parametrize("release", [Backlog.get, Backlog.abandon])
def test_a_full_backlog_holds_the_sender_up_until_there_is_room(release):
    with mock.patch("gadgets.transports.backlog.usable_memory_bytes", return_value=150 / MEMORY_SHARE):
        backlog = Backlog()
    backlog.put(message := Message(Kind.ACQUISITION, body=bytes(100)))
    (sender := threading.Thread(target=backlog.put, args=[message], daemon=True)).start()
    sender.join(0.1)
    assert sender.is_alive()
    release(backlog)
    sender.join(30)
    assert not sender.is_alive()


def test_a_session_that_stops_reading_with_a_full_backlog_still_ends(tmp_path, monkeypatch):
    monkeypatch.setattr("gadgets.transports.backlog.usable_memory_bytes", lambda: 2e4 / MEMORY_SHARE)
    form, (ours, theirs) = Form.of(plain_scan(Grid((8, 12, 12), (64, 96, 96)), None)), socket.socketpair()
    scan = b"".join(bytes(acquisition_message(each)) for each in form.readouts())
    settings = Settings(motion="none", scanner_corrections=False, iterations=1)
    link = {"config": b"{}", "header": form.xml, "settings": settings, "spool": Spool(tmp_path)}
    (session := threading.Thread(target=serve_connected, args=[ours], kwargs=link, daemon=True)).start()
    with theirs:
        theirs.settimeout(60)
        theirs.sendall(scan + bytes(text_message(Kind.HEADER, form.xml)) + scan + bytes(CLOSE))
        replies = b"".join(iter(lambda: theirs.recv(2**16), b""))
    session.join()
    assert b"A second config or header" in replies
