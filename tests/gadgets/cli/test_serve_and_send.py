"""`nrmc serve` as a process of its own, and `nrmc send`."""

import os
import re
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace

import nibabel
import numpy as np
import psutil
import pytest
from wire_peers import (
    QUICK,
    READOUTS,
    SCAN,
    WHOLE,
    XML,
    assert_same_image,
    connect,
    errors,
    final_image,
    images,
    joined,
    replies_on,
    serving,
    talk,
    wait_until,
)

from gadgets.cli.app import main
from gadgets.mrd.scan_writer import write_scan
from gadgets.mrd.wire import CLOSE, Kind, Message, text_message
from gadgets.transports import client
from gadgets.transports.stream import parameters_message

FLAGS = ["--motion", "none", "--set", "iterations=1", "--set", "image_format=float"]


@contextmanager
def server_process(folder):
    """The process, its address, and a function that gives its log."""
    log = folder / "log"
    command = [sys.executable, "-m", "gadgets.cli", "serve", "--port", "0", "--spool", folder / "spool", *FLAGS]
    # With an arena for each thread, glibc's reserve varies by 100 MB from scan to scan, and would hide a leak.
    environment = os.environ | {"MALLOC_ARENA_MAX": "1"}
    with log.open("wb") as stream, subprocess.Popen(command, stderr=stream, env=environment) as process:
        try:
            port = wait_until(lambda: re.search(r"listening on 127.0.0.1 port (\d+)\n", log.read_text()))[1]
            yield process, ("127.0.0.1", int(port)), log.read_text
        finally:
            process.kill()


def spooled_up_to(folder, message):
    def found():
        unfinished = (path for path in folder.glob("spool/*.mrd") if ".finished" not in path.suffixes)
        return [path for path in unfinished if path.read_bytes().endswith(bytes(message))]

    return wait_until(found)[0]


def nifti(folder):
    return nibabel.load(folder / "image.nii.gz")


def recon(scan, folder, *flags):
    assert main(["recon", str(scan), "-o", str(folder), *FLAGS, *flags]) == 0
    return nifti(folder)


def test_twenty_scans_leave_nothing_behind_and_sigterm_stops_cleanly(tmp_path):
    # Readouts that are queued like any other and then left out, so that a leak of scans would show.
    head = READOUTS[-1].acquisition().head.copy()
    head["flags"], head["number_of_samples"] = 1 << 26, 50_000
    dummies = [Message(Kind.ACQUISITION, head.tobytes(), bytes(28 * 50_000))] * 4
    with server_process(tmp_path) as (process, address, log):
        wait_until(lambda: "kernels ready" in log())
        watched, usage, results = psutil.Process(process.pid), [], []
        for number in range(1, 21):
            results.append(final_image(talk(address, [*WHOLE[:-1], *dummies, CLOSE])))
            wait_until(lambda number=number: log().count("idle") == number)
            usage.append((watched.memory_info().rss, watched.num_threads(), watched.num_fds()))
        assert_same_image(results, [results[0]] * 20)
        assert usage[-1][1:] == usage[2][1:]
        # The allocator's reserve comes and goes, so compare floors. A leak would be 13 scans' worth.
        assert min(usage[-5:])[0] - min(usage[2:7])[0] < len(joined(dummies))

        solving = connect(address, [*WHOLE[:2], parameters_message({"iterations": 1000, "motion": "nonrigid"})])
        solving.sendall(joined(WHOLE[2:]))
        scanning = connect(address, WHOLE[:40])
        unfinished = spooled_up_to(tmp_path, WHOLE[39])
        wait_until(lambda: "registration" in log())
        process.terminate()
        for peer in solving, scanning:
            assert "The server is stopping" in errors(replies_on(peer))
        assert process.wait() == 0
    assert f"nrmc recon {unfinished}" in log()
    assert log().count("stopped before the image") == 2
    assert "Traceback" not in log()
    assert len(list(tmp_path.glob("spool/*.finished.mrd"))) == 20
    assert len(list(tmp_path.glob("spool/*.finished.results/report.html"))) == 20


def test_after_kill_9_the_spool_gives_the_image_of_all_complete_beats(tmp_path):
    beats = 9
    count = len(WHOLE) - 1 - (len(SCAN.beats) - beats) * 11
    with server_process(tmp_path) as (process, address, _), connect(address, WHOLE[:count]) as sock:
        sock.sendall(bytes(WHOLE[count])[:400])
        path = spooled_up_to(tmp_path, WHOLE[count - 1])
        process.kill()
        process.wait()
    write_scan(tmp_path / "short.h5", replace(SCAN, beats=SCAN.beats[:beats]))
    expected = recon(tmp_path / "short.h5", tmp_path / "expected")
    assert_same_image(recon(path, tmp_path / "recovered").get_fdata(), expected.get_fdata())
    assert "partial_scan" in (tmp_path / "recovered" / "summary.json").read_text()


def send(scan, folder, address, *flags):
    return main(["send", str(scan), "-o", str(folder), "--port", str(address[1]), *flags])


@pytest.mark.parametrize(("layout", "pixels"), [("slices", "uint16"), ("volume", "float")])
def test_send_gives_the_image_and_geometry_of_recon(tmp_path, layout, pixels):
    write_scan(tmp_path / "scan.h5", SCAN)
    flags = "--set", f"image_layout={layout}", "--set", f"image_format={pixels}", "--set", "iterations=1"
    fast_clock = "--set", "tick_ms=0.01"
    with serving(tmp_path / "spool", replace(QUICK, iterations=5)) as address:
        assert send(tmp_path / "scan.h5", tmp_path / "sent", address, *flags, "--realtime", *fast_clock) == 0
    found, expected = nifti(tmp_path / "sent"), recon(tmp_path / "scan.h5", tmp_path / "file", *fast_clock)
    step = expected.get_fdata().max() * (1 / 4095 if pixels == "uint16" else 0)
    np.testing.assert_allclose(found.get_fdata(), expected.get_fdata(), atol=step)
    np.testing.assert_allclose(found.affine, expected.affine, atol=1e-4)
    assert (tmp_path / "sent" / "images.h5").exists()


def test_send_of_a_cut_off_stream_saves_the_images_and_reports_the_error(tmp_path, capsys):
    (tmp_path / "cut.mrd").write_bytes(joined(WHOLE)[:-3000])
    with serving(tmp_path / "spool") as address:
        assert send(tmp_path / "cut.mrd", tmp_path / "out", address) == 1
    assert "error: nrmc: The images are of a partial scan" in capsys.readouterr().err
    assert (tmp_path / "out" / "image.nii.gz").exists()


def test_send_warns_of_a_scan_that_the_server_marks_partial(tmp_path, capsys):
    limits = b"<encodingLimits><kspace_encoding_step_1><maximum>999</maximum></kspace_encoding_step_1></encodingLimits>"
    header = text_message(Kind.HEADER, XML.replace(b"<encodingLimits />", limits, 1))
    (tmp_path / "scan.mrd").write_bytes(joined([header, *READOUTS, CLOSE]))
    with serving(tmp_path / "spool", cap_bytes=0) as address:
        assert send(tmp_path / "scan.mrd", tmp_path / "out", address) == 0
    assert "warning: The images are marked partial" in capsys.readouterr().err


def test_send_makes_no_nifti_of_a_series_that_is_cut_short(tmp_path, monkeypatch, capsys):
    (tmp_path / "scan.mrd").write_bytes(joined(WHOLE))
    with serving(tmp_path / "spool", cap_bytes=0) as address:
        reply = client.Reply(images(talk(address, WHOLE))[:-2])
        monkeypatch.setattr(client, "exchange", lambda *_: reply)
        assert send(tmp_path / "scan.mrd", tmp_path / "out", address) == 1
    assert "4 of 6 slices" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["images.h5"]


def test_clear_errors_for_no_server_a_taken_port_a_dropped_link_and_a_local_setting(tmp_path, capsys):
    (tmp_path / "scan.mrd").write_bytes(joined(WHOLE))
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        arguments = tmp_path / "scan.mrd", tmp_path / "out", taken.getsockname()
        assert send(*arguments) == 1
        assert send(*arguments, "--set", "trajectory_file=k.npy") == 2
        taken.listen()
        assert main(["serve", "--port", str(taken.getsockname()[1])]) == 2
        dropping = threading.Thread(target=lambda: taken.accept()[0].close())
        dropping.start()
        assert send(*arguments) == 1
        dropping.join()
    causes = "Cannot connect", "not accepted over the network", "Cannot listen", "broke off"
    assert all(cause in line for cause, line in zip(causes, capsys.readouterr().err.splitlines(), strict=True))
    assert not (tmp_path / "out").exists()


def test_realtime_follows_the_time_stamps(monkeypatch):
    class Clock:
        now_s = 0.0

        def wait(self, seconds):
            self.now_s += seconds

    clock = Clock()
    monkeypatch.setattr(client, "monotonic", lambda: clock.now_s)
    times_s = [clock.now_s for _ in client.paced(READOUTS[2:] * 2, 2.5, clock)]
    once = len(times_s) // 2
    np.testing.assert_allclose(times_s[:once:11], [beat.time_s for beat in SCAN.beats])
    assert times_s[once] == times_s[once - 1]  # A clock that runs back is no wait.
