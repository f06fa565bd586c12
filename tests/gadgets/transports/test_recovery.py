import json
import logging
import re
import socket
import threading

import nibabel
import pytest
from wire_peers import (
    OPENINGS,
    QUICK,
    READOUTS,
    WHOLE,
    assert_same_image,
    connect,
    errors,
    final_image,
    image_of_file,
    joined,
    replies_on,
    serving,
    talk,
    wait_until,
)

from gadgets.mrd.wire import CLOSE
from gadgets.transports import recovery
from gadgets.transports.recovery import Recovery
from gadgets.transports.service import Service
from gadgets.transports.spool import Spool, claimed
from gadgets.transports.stream import parameters_message, server_note

OPENING = [*OPENINGS["client"], server_note(QUICK)]
SPOOLED = [*OPENING, *READOUTS, CLOSE]


def left(folder, name, messages=SPOOLED):
    (path := folder / f"2030Z-{name}.mrd").write_bytes(joined(messages))
    return path


def names(folder):
    return sorted(path.name.removeprefix("2030Z-") for path in folder.iterdir())


def restart(folder, settings=QUICK, **spool):
    Recovery(Service(settings, Spool(folder, **spool))).run()


def test_a_server_finishes_whole_and_cut_scans_with_their_own_settings_and_only_once(tmp_path):
    expected = image_of_file(left(tmp_path, "a"))
    left(tmp_path, "b", [*OPENING, parameters_message({"bins": 3}), *READOUTS[:-40]])
    with serving(tmp_path):
        wait_until(lambda: names(tmp_path) == ["a.finished.mrd", "a.results", "b.finished.mrd", "b.results"])
    assert_same_image(nibabel.load(tmp_path / "2030Z-a.results/image.nii.gz").get_fdata().T, expected)
    summary = json.loads((tmp_path / "2030Z-b.results/summary.json").read_text())
    assert (summary["partial"], summary["settings"]["bins"]) == (True, 3)
    assert not Recovery(Service(QUICK, Spool(tmp_path))).scans


@pytest.mark.parametrize("error", [RuntimeError, SystemExit], ids=["it fails", "it ends the process"])
def test_a_scan_that_cannot_be_finished_is_kept_and_not_tried_again(tmp_path, monkeypatch, error):
    def fail(*_):
        tries.append(1)
        raise error

    tries, _ = [], left(tmp_path, "a")
    monkeypatch.setattr(recovery, "reconstruct_stored", fail)
    for _ in range(2):
        try:
            restart(tmp_path)
        except SystemExit:
            continue
    assert (tries, names(tmp_path)) == ([1], ["a.mrd", "a.tried"])


def test_only_a_servers_own_scans_are_finished_and_only_as_they_were_sent(tmp_path):
    left(tmp_path, "a")
    left(tmp_path, "refused", [*OPENING, parameters_message({"reverse_kspace": True, "bins": 99}), *READOUTS, CLOSE])
    (tmp_path / "volunteer.mrd").write_bytes(joined(SPOOLED))
    restart(tmp_path, QUICK.updated({"reverse_kspace": True, "device": "cpu"}), cap_bytes=0)
    assert names(tmp_path) == ["a.finished.mrd", "a.results", "refused.mrd", "refused.tried", "volunteer.mrd"]
    settings = json.loads((tmp_path / "2030Z-a.results/summary.json").read_text())["settings"]
    assert (settings["reverse_kspace"], settings["device"]) == (False, "cpu")


def test_results_that_a_crash_left_are_kept_if_whole_and_replaced_if_not(tmp_path):
    for name in "ab":
        left(tmp_path, name)
        (tmp_path / f"2030Z-{name}.results/.nrmc-x").mkdir(parents=True)
    (tmp_path / "2030Z-a.results/summary.json").write_text('{"format_version": 1, "failure": ""}')
    restart(tmp_path)
    assert names(tmp_path) == ["a.finished.mrd", "a.results", "b.finished.mrd", "b.results"]
    assert "image.nii.gz" not in names(tmp_path / "2030Z-a.results")
    assert names(tmp_path / "2030Z-b.results")[:2] == ["image.nii.gz", "images.h5"]


def test_a_scan_that_is_still_arriving_elsewhere_is_left_alone(tmp_path):
    with serving(tmp_path) as address:
        sock = connect(address, WHOLE[:30])
        (path,) = wait_until(lambda: [path for path in tmp_path.glob("*.mrd") if path.stat().st_size])
        restart(tmp_path)
        assert names(tmp_path) == [path.name]
        sock.sendall(joined(WHOLE[30:]))
        assert not errors(replies_on(sock))
    with claimed(path.with_suffix(".finished.mrd")) as is_free:
        assert is_free


@pytest.mark.parametrize("stopped", [False, True], ids=["for a scan", "for a stop"])
def test_it_gives_way_and_that_is_no_try(tmp_path, monkeypatch, stopped):
    def slow_at_first(*arguments):
        if not begun.is_set():
            begun.set()
            wait_until(lambda: arguments[-1].cancelled)
        return reconstruct(*arguments)

    begun, reconstruct, _ = threading.Event(), recovery.reconstruct_stored, left(tmp_path, "a")
    monkeypatch.setattr(recovery, "reconstruct_stored", slow_at_first)
    with serving(tmp_path) as address:
        wait_until(begun.is_set)
        if not stopped:
            assert final_image(talk(address, WHOLE)).any()
            wait_until((tmp_path / "2030Z-a.finished.mrd").exists)
    assert not stopped or names(tmp_path) == ["a.mrd"]


def test_past_the_size_limit_the_peer_hears_that_only_the_start_is_kept_and_where(tmp_path):
    with serving(tmp_path, scan_bytes=len(joined(WHOLE)) * 0.7) as address:
        told = errors(talk(address, WHOLE))
    name = re.search(r"Only the start of the raw data is in the spool as (\S+)\.\n", told)[1]
    assert joined(WHOLE).startswith((tmp_path / name).read_bytes()[:500])


def test_an_early_promise_is_corrected_if_the_spool_then_fills(tmp_path, caplog):
    with serving(tmp_path, cap_bytes=len(joined(WHOLE)) * 0.7) as address:
        sock = connect(address, [*OPENINGS["client"], parameters_message({"bins": 0}), READOUTS[0]])
        wait_until(lambda: "bins cannot be" in caplog.text)
        sock.recv(1, socket.MSG_PEEK)
        sock.sendall(joined([*READOUTS[1:], CLOSE]))
        first, last = errors(replies_on(sock)).strip().splitlines()
    assert "as far as they have come" in first
    assert "Only the start" in last


def test_a_spool_that_cannot_be_written_is_noticed_at_the_start(tmp_path, caplog):
    Spool(tmp_path / "new/spool").announce()
    assert not names(tmp_path)
    (tmp_path / "file").touch()
    Spool(tmp_path / "file/spool").announce()
    (record,) = (each for each in caplog.records if each.levelno == logging.ERROR)
    assert "Cannot write to the spool" in record.message
