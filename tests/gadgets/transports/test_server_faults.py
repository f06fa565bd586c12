"""Each fault ends its own session, with the cause in the log and in the reply, and the server carries on."""

import logging
import select
import socket
import struct
import threading

import pytest
from wire_peers import (
    GRID,
    OPENINGS,
    PATIENCE_S,
    QUICK,
    READOUTS,
    WHOLE,
    XML,
    assert_same_image,
    connect,
    errors,
    final_image,
    image_of_file,
    joined,
    replies_on,
    serving,
    talk,
    undelivered,
    wait_for_sessions,
    wait_until,
)

from gadgets.mrd.limits import Limits
from gadgets.mrd.wire import CLOSE, Kind, read_messages, text_message
from gadgets.transports.service import Service
from gadgets.transports.session import Session
from gadgets.transports.spool import Spool
from gadgets.transports.stream import parameters_message

ENTITIES = b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'
OPENING = OPENINGS["client"]


def header_with(old, new, count=1):
    assert old in XML
    return text_message(Kind.HEADER, XML.replace(old, new, count))


def recon_fov_of(millimetres):
    before, space, after = XML.partition(b"<reconSpace>")
    return text_message(Kind.HEADER, before + space + after.replace(b"200.0", millimetres, 1))


FAULTS = {
    "Unknown message id 17735": [b"GET / HTTP/1.1\r\n\r\n"],
    "Unknown message id 1050": [*OPENING, READOUTS[0], struct.pack("<H", 1050), bytes(2**20)],
    "before the XML header": [READOUTS[0], CLOSE],
    "second config or header": [*OPENING, *OPENING, CLOSE],
    "not well-formed": [text_message(Kind.HEADER, b"<ismrmrdHeader>"), CLOSE],
    "header declares XML entities": [text_message(Kind.HEADER, ENTITIES), CLOSE],
    "configuration declares XML entities": [text_message(Kind.CONFIG_TEXT, ENTITIES), OPENING[1], CLOSE],
    "claims 4294967295 bytes": [struct.pack("<HI", 3, 2**32 - 1)],
    "encoded matrix is 60000 x 8 x 6": [header_with(b"<x>10<", b"<x>60000<"), CLOSE],
    "in recon voxels, is 200000 x 8 x 6": [recon_fov_of(b"0.01"), CLOSE],
    "9999 coils": [header_with(b"Channels>2<", b"Channels>9999<"), CLOSE],
    "not accepted over the network": [*OPENING, parameters_message({"trajectory_file": "k.npy"}), CLOSE],
    "not valid JSON": [*OPENING, text_message(Kind.TEXT, b"{"), CLOSE],
    "More than 8 JSON": [*OPENING, *[parameters_message({})] * 9, CLOSE],
    "no imaging readouts": [*OPENING, CLOSE],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_bad_input_is_answered_with_its_cause(tmp_path, caplog, cause):
    with serving(tmp_path) as address:
        replies = talk(address, FAULTS[cause])
    assert cause in errors(replies)
    assert Kind.IMAGE not in [each.kind for each in replies]
    assert cause in caplog.text
    assert "Traceback" not in caplog.text


def test_faults_and_disconnects_leave_a_scan_under_way_unharmed(tmp_path, caplog):
    data, opening = joined(WHOLE), len(joined(OPENING))
    # Each part of each kind of message. The parser's own tests cut at every byte.
    cuts = [1, 2, 500, 1026, 1027, 1030, 1032, opening - 1, opening, opening + 1, opening + 200, opening + 900]
    with serving(tmp_path) as address:
        scanner = connect(address, WHOLE[:60])
        for messages in FAULTS.values():
            talk(address, messages)
        for cut in cuts:
            connect(address, [data[:cut]]).close()
            wait_until(lambda cut=cut: f"ended at byte {cut}," in caplog.text)
        scanner.sendall(joined(WHOLE[60:]))
        replies = replies_on(scanner)
    assert (final_image(replies).shape, errors(replies)) == (GRID.shape, "")


def test_a_reset_connection_keeps_what_had_come(tmp_path, caplog):
    with serving(tmp_path) as address:
        sock = connect(address, WHOLE[:-1])
        wait_until(lambda: any(path.read_bytes().endswith(bytes(WHOLE[-2])) for path in tmp_path.iterdir()))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        sock.close()
    assert "connection was lost" in caplog.text
    assert undelivered(tmp_path, "image.nii.gz")


@pytest.mark.parametrize("sent", [0, 1, 3000])
def test_a_silent_peer_is_given_up(tmp_path, caplog, sent):
    caplog.set_level(logging.INFO, "nrmc")
    with serving(tmp_path, silence_s=0.2) as address:
        talk(address, [joined(WHOLE)[:sent]])
    assert "silent for 0.2 s" in caplog.text


def test_a_peer_that_takes_no_replies_is_given_up_and_its_result_kept(tmp_path):
    before, space, after = XML.partition(b"<reconSpace>")
    for old, new in (b">10<", b">64<"), (b">8<", b">64<"):  # More than the buffers hold.
        after = after.replace(old, new, 1)
    ours, theirs = socket.socketpair()
    with theirs:
        # All is sent before the session starts, so that a busy machine cannot make the peer seem silent.
        theirs.settimeout(PATIENCE_S)
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**20)
        theirs.sendall(joined([text_message(Kind.HEADER, before + space + after), *READOUTS, CLOSE]))
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        Session(ours, Service(QUICK, Spool(tmp_path), Limits(silence_s=0.2)), "scan").run()
    (summary,) = undelivered(tmp_path, "summary.json")
    assert "partial_scan" not in summary.read_text()


def test_the_total_size_is_limited(tmp_path):
    with serving(tmp_path, scan_bytes=9000) as address:
        assert "larger than the limit of 9000 bytes" in errors(talk(address, WHOLE))
    assert all(path.stat().st_size < 9200 for path in tmp_path.glob("*.mrd"))


def test_connections_are_limited_and_freed(tmp_path):
    with serving(tmp_path, connections=1) as address:
        first = connect(address, WHOLE[:3])
        error, _ = talk(address, [*OPENINGS["link"], *READOUTS, CLOSE])
        assert (error.kind, b"limit of 1 connections" in error.text) == (Kind.ERROR, True)
        first.sendall(joined(WHOLE[3:]))
        assert not errors(replies_on(first))
        wait_for_sessions()
        assert not errors(talk(address, WHOLE))


def test_a_failed_reconstruction_is_reported_and_can_be_redone_from_the_spool(tmp_path, monkeypatch):
    with serving(tmp_path) as address:
        expected = final_image(talk(address, WHOLE))
        with monkeypatch.context() as patch:
            patch.setattr("nrmc_core.pipeline.solve", lambda *_: 1 / 0)
            error, _ = talk(address, WHOLE)
    (path,) = set(tmp_path.glob("*.mrd")) - set(tmp_path.glob("*.finished.mrd"))
    assert b"ZeroDivisionError" in error.text
    assert path.name.encode() in error.text
    assert_same_image(image_of_file(path), expected)


def test_a_client_hears_of_an_early_error_at_once_but_gets_the_close_only_once_the_scan_is_safe(tmp_path):
    with serving(tmp_path) as address, connect(address, [*OPENING, parameters_message({"bins": 0})]) as sock:
        sock.sendall(bytes(READOUTS[0]))
        assert b"bins cannot be" in next(read_messages(sock.recv, Limits())).text
        assert not select.select([sock], [], [], 0.2)[0]
        sock.sendall(joined([*READOUTS[1:], CLOSE]))
        assert replies_on(sock) == [CLOSE]
    assert next(tmp_path.iterdir()).read_bytes().endswith(joined([*READOUTS, CLOSE]))


def test_gadgetron_hears_of_an_early_error_only_once_the_scan_is_safe(tmp_path, caplog):
    config = text_message(Kind.CONFIG_TEXT, b'<configuration><property name="bins" value="0"/></configuration>')
    with serving(tmp_path) as address:
        sock = connect(address, [config, OPENING[1], READOUTS[0]])
        wait_until(lambda: "bins cannot be" in caplog.text)
        assert not select.select([sock], [], [], 0.2)[0]
        sock.sendall(joined([*READOUTS[1:], CLOSE]))
        assert [each.kind for each in replies_on(sock)] == [Kind.ERROR, Kind.CLOSE]
    assert next(tmp_path.iterdir()).read_bytes().endswith(joined([*READOUTS, CLOSE]))


def test_gadgetron_hears_of_a_bad_header_only_once_the_scan_is_safe(tmp_path, caplog):
    with serving(tmp_path) as address:
        sock = connect(address, [OPENINGS["link"][0], header_with(b"Channels>2<", b"Channels>9999<")])
        wait_until(lambda: "9999 coils" in caplog.text)
        assert not select.select([sock], [], [], 0.2)[0]
        sock.sendall(joined([*READOUTS, CLOSE]))
        assert [each.kind for each in replies_on(sock)] == [Kind.ERROR, Kind.CLOSE]
    assert next(tmp_path.iterdir()).read_bytes().endswith(joined([*READOUTS, CLOSE]))


def test_a_refused_peer_gets_the_close_without_ending_its_scan(tmp_path, monkeypatch):
    monkeypatch.setattr("gadgets.transports.server._REFUSAL_SILENCE_S", 86400)
    with serving(tmp_path, connections=1) as address, connect(address):
        assert "limit of 1 connections" in errors(talk(address, WHOLE[:3]))


def test_a_client_whose_config_looks_like_gadgetrons_gets_errors_as_text(tmp_path):
    with serving(tmp_path) as address:
        error, _ = talk(address, [text_message(Kind.CONFIG_TEXT, b"<configuration/>"), OPENINGS["fire"][1], CLOSE])
    assert (error.kind, error.body[-1:]) == (Kind.TEXT, b"\0")


def test_a_stop_ends_a_session_that_waits_for_the_rest_of_a_failed_scan(tmp_path):
    ours, theirs = socket.socketpair()
    session = Session(ours, Service(QUICK, Spool(tmp_path), Limits(silence_s=86400)), "scan")
    thread = threading.Thread(target=session.run, daemon=True)
    thread.start()
    theirs.settimeout(PATIENCE_S)
    theirs.sendall(joined([*OPENING, parameters_message({"bins": 0}), READOUTS[0]]))
    assert b"bins cannot be" in next(read_messages(theirs.recv, Limits())).text
    session.stop()
    wait_until(lambda: not thread.is_alive())
    assert "The server is stopping" in errors(replies_on(theirs))
