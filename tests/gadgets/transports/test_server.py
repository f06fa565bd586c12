"""Scans that go well, or at least end in an image."""

import json
import logging
import socket
import stat
import threading
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from wire_peers import (
    CAPTURES,
    GRID,
    OPENINGS,
    QUICK,
    READOUTS,
    REFINING,
    SCAN,
    WHOLE,
    XML,
    assert_same_image,
    breathing_scan,
    connect,
    errors,
    fields_used,
    final_image,
    image_of_file,
    images,
    joined,
    parse,
    replies_on,
    scan_as_messages,
    serving,
    talk,
    undelivered,
    wait_until,
)

from gadgets.export import results
from gadgets.mrd.scan_writer import write_scan
from gadgets.mrd.wire import CLOSE, Kind, text_message
from gadgets.transports.file import stored_settings
from gadgets.transports.session import serve_connected
from gadgets.transports.spool import Spool
from gadgets.transports.stream import parameters_message, server_note
from nrmc_core.motion.buffer import BinBuffer
from nrmc_core.runtime.journal import Journal


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "scan.h5"
    write_scan(path, SCAN)
    image = image_of_file(path)
    assert image.std() > 0
    return image


@pytest.fixture(autouse=True)
def _log_everything(caplog):
    caplog.set_level(logging.INFO, "nrmc")


def test_file_server_and_spool_give_the_same_nonrigid_image_and_the_preview_comes_first(tmp_path):
    write_scan(tmp_path / "scan.h5", breathing_scan())
    xml, readouts = scan_as_messages(breathing_scan())
    with serving(tmp_path / "spool") as address:
        replies = talk(address, [text_message(Kind.HEADER, xml), parameters_message(REFINING), *readouts, CLOSE])
    images = [each.image() for each in replies if each.kind is Kind.IMAGE]
    assert [each.image_series_index for each in images] == [2] * 8 + [1] * 8
    assert images[-1].meta["SequenceDescriptionAdditional"] == "nrmc_nonrigid_unchecked"
    assert_same_image(final_image(replies), image_of_file(tmp_path / "scan.h5", QUICK.updated(REFINING)))
    path, folder = sorted((tmp_path / "spool").iterdir())
    assert (path.suffixes, folder.suffixes) == ([".finished", ".mrd"], [".finished", ".results"])
    assert fields_used(folder) == "refined"
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path.parent, path, folder)] == [0o700, 0o600, 0o700]
    assert_same_image(final_image(replies), image_of_file(path, stored_settings(path, Journal())))


@pytest.mark.parametrize("dialect", OPENINGS)
def test_every_dialect_gets_its_images_and_a_close_and_all_but_a_link_the_warnings(tmp_path, expected, dialect):
    waveform = parse((CAPTURES / "tiny_stream.bin").read_bytes())[2]
    chatter = text_message(Kind.TEXT, b"INFO hello")
    with serving(tmp_path) as address:
        replies = talk(address, [*OPENINGS[dialect], chatter, waveform, *READOUTS[:9], waveform, *READOUTS[9:], CLOSE])
    assert [each.kind for each in replies if each.kind is not Kind.TEXT] == [Kind.IMAGE] * 6 + [Kind.CLOSE]
    levels = {each.text.split()[0] for each in replies if each.kind is Kind.TEXT}
    assert levels == (set() if dialect == "link" else {b"WARNING"})
    assert_same_image(final_image(replies), expected)


def test_a_link_whose_opening_was_already_read(tmp_path, expected):
    ours, theirs = socket.socketpair()
    config = b'<configuration><property name="image_layout" value="volume"/></configuration>'
    arguments = {"config": config, "header": XML, "settings": QUICK, "spool": Spool(tmp_path)}
    session = threading.Thread(target=serve_connected, args=(ours,), kwargs=arguments)
    session.start()
    theirs.sendall(joined([*READOUTS, CLOSE]))
    volume, _ = replies_on(theirs)
    session.join()
    assert_same_image(volume.image().data[0], expected)


@pytest.mark.parametrize("name", ["client_to_server", "server_to_external", "pyclient_to_server", "tiny_stream"])
def test_captures_sent_byte_by_byte_are_spooled_exactly_and_answered(tmp_path, name):
    data = (CAPTURES / f"{name}.bin").read_bytes()
    with serving(tmp_path) as address:
        sock = connect(address)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for index in range(len(data)):
            sock.sendall(data[index : index + 1])
        replies = replies_on(sock)
    if name == "server_to_external":  # Its one property is no setting of ours.
        assert (replies[0].kind, "no setting 'mode'" in errors(replies)) == (Kind.ERROR, True)
    else:
        assert final_image(replies).shape == (4, 6, 8)
    (path,) = tmp_path.glob("*.mrd")
    assert path.read_bytes().replace(bytes(server_note(QUICK)), b"") == data


def test_config_and_close_a_query_and_a_port_check_are_normal(tmp_path, caplog):
    with serving(tmp_path) as address:
        connect(address).close()
        assert talk(address, [text_message(Kind.CONFIG_TEXT, b"<gadgetronStreamConfiguration/>"), CLOSE]) == [CLOSE]
        response, _ = talk(address, [text_message(Kind.QUERY, b"gadgetron::info", 0, 77), CLOSE])
    assert response == text_message(Kind.RESPONSE, response.text, 77)
    assert response.text.startswith(b"nrmc")
    assert max(record.levelno for record in caplog.records) == logging.INFO
    assert not list(tmp_path.iterdir())


def test_the_socket_is_read_and_spooled_while_tracking_is_stuck(tmp_path, monkeypatch, expected):
    stuck, release, add = threading.Event(), threading.Event(), BinBuffer.add
    monkeypatch.setattr(BinBuffer, "add", lambda *arguments: (stuck.set(), release.wait(), add(*arguments))[-1])
    with serving(tmp_path) as address:
        try:
            sock = connect(address, WHOLE[:-5])
            wait_until(stuck.is_set)  # So beats are tracked before the scan ends.
            sock.sendall(joined(WHOLE[-5:]))
            wait_until(lambda: next(tmp_path.iterdir()).read_bytes().endswith(joined(WHOLE[-5:])))
        finally:
            release.set()
        assert_same_image(final_image(replies_on(sock)), expected)


def test_scans_that_arrive_during_a_reconstruction_are_taken_in_and_queued(tmp_path, caplog, expected):
    solving = threading.Lock()
    with serving(tmp_path, solving=solving) as address:
        with solving:
            peers = [connect(address, WHOLE) for _ in range(2)]
            wait_until(lambda: caplog.text.count("queued") == 2)
            assert caplog.text.count("heartbeats received: 12") == 2
            assert "solve" not in " ".join(caplog.messages)
        for peer in peers:
            assert_same_image(final_image(replies_on(peer)), expected)


def test_scans_that_overlap_give_the_pixels_of_one_alone(tmp_path):
    xml, readouts = scan_as_messages(breathing_scan())
    messages = [text_message(Kind.HEADER, xml), *readouts, CLOSE]
    with serving(tmp_path, QUICK.updated(REFINING), cap_bytes=0) as address:
        alone = final_image(talk(address, messages))
        for peer in [connect(address, messages) for _ in range(2)]:
            np.testing.assert_array_equal(final_image(replies_on(peer)), alone)


@pytest.mark.parametrize("cap_bytes", [1e9, 0])
def test_the_result_is_kept_when_the_peer_has_gone(tmp_path, expected, cap_bytes):
    with serving(tmp_path, cap_bytes=cap_bytes) as address:
        connect(address, WHOLE).close()
        wait_until(lambda: any(tmp_path.glob("*.results/summary.json")))
    (summary,) = undelivered(tmp_path, "summary.json")
    assert stat.S_IMODE(summary.parent.stat().st_mode) == 0o700
    assert_same_image(nibabel.load(summary.with_name("image.nii.gz")).get_fdata().T, expected)


def test_a_scan_cut_off_is_reconstructed_and_marked_partial(tmp_path):
    with serving(tmp_path) as address:
        replies = talk(address, [joined(WHOLE)[:-9000]], half_close=True)
    assert "partial scan. The stream ended at byte" in errors(replies)
    assert "partial" in images(replies)[0].meta["SequenceDescriptionAdditional"]
    summary = json.loads(undelivered(tmp_path, "summary.json")[0].read_text())
    assert "partial_scan" in [warning["code"] for warning in summary["warnings"]]


def test_a_failed_nonrigid_stage_gives_the_translation_volume_and_then_the_error(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("nrmc_core.pipeline.register", lambda *_: 1 / 0)
    with serving(tmp_path, replace(QUICK, motion="nonrigid", preview=False)) as address:
        replies = talk(address, [*OPENINGS["link"], *READOUTS, CLOSE])
    assert [each.kind for each in replies] == [Kind.IMAGE] * GRID.shape[0] + [Kind.ERROR, Kind.CLOSE]
    assert "translation" in images(replies)[0].meta["SequenceDescriptionAdditional"]
    assert "ZeroDivisionError" in errors(replies)
    assert "only translation" in caplog.text
    assert not list(tmp_path.glob("*.finished.mrd"))


def test_no_patient_name_or_id_is_logged_or_put_in_a_file_name(tmp_path, caplog):
    subject = b"<subjectInformation><patientName>Zzname</patientName><patientID>Zzid</patientID></subjectInformation>"
    xml = XML.replace(b"<measurementInformation>", subject + b"<measurementInformation>")
    with serving(tmp_path) as address:
        for header, count in (xml, None), (xml, 2), (xml[:-40], 2):
            messages = [text_message(Kind.HEADER, header), text_message(Kind.TEXT, b"Zzname"), *READOUTS[:count]]
            talk(address, messages, half_close=True)
    assert all(b"Zzid" in path.read_bytes() for path in tmp_path.glob("*.mrd"))
    assert "well-formed" in caplog.text
    assert "Zz" not in caplog.text + str(list(tmp_path.rglob("*")))
    reports = [path.read_text("utf-8") for path in tmp_path.glob("*.results/report.html")]
    assert reports
    assert not any("Zzname" in report or "Zzid" in report for report in reports)


def test_the_report_is_made_after_the_images_and_the_close_have_gone_out(tmp_path, monkeypatch):
    closed, write = threading.Event(), results.write_report
    monkeypatch.setattr(results, "write_report", lambda *arguments: (closed.wait(), write(*arguments)))
    with serving(tmp_path) as address:
        try:
            assert talk(address, WHOLE)[-1] == CLOSE
        finally:
            closed.set()
    (folder,) = tmp_path.glob("*.finished.results")
    assert {path.name for path in folder.iterdir()} == {"image.nii.gz", "images.h5", "report.html", "summary.json"}


def test_json_settings_may_start_with_a_byte_order_mark(tmp_path):
    parameters = text_message(Kind.TEXT, '{"parameters": {"bins": 0}}'.encode("utf-8-sig"))
    with serving(tmp_path) as address:
        assert "bins cannot be" in errors(talk(address, [*OPENINGS["fire"], parameters, CLOSE]))
