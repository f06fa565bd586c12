import logging
import runpy
import socket
import threading
from pathlib import Path

import pytest
from wire_peers import OPENINGS, connect, serving, wait_until

health = runpy.run_path(Path(__file__).parents[2] / "docker" / "image" / "health.py")["main"]


@pytest.fixture
def check(monkeypatch):
    def status(address):
        monkeypatch.setenv("NRMC_PORT", str(address[1]))
        return health()

    return status


def test_a_check_waits_for_no_solve_and_leaves_no_file_and_no_log(tmp_path, check, caplog, capsys):
    caplog.set_level(logging.INFO, "nrmc")
    solving = threading.Lock()
    with serving(tmp_path, solving=solving) as address, solving:
        assert [check(address) for _ in range(3)] == [0, 0, 0]
    assert capsys.readouterr().out.startswith("nrmc ")
    assert caplog.messages == ["stopping"]
    assert not list(tmp_path.iterdir())


def test_a_full_server_is_healthy(tmp_path, check, caplog):
    caplog.set_level(logging.INFO, "nrmc")
    with serving(tmp_path, connections=1) as address, connect(address, OPENINGS["client"][:1]) as sock:
        wait_until(lambda: caplog.messages)
        assert check(address) == 0
        assert caplog.messages == [f"a connection from 127.0.0.1 port {sock.getsockname()[1]}"]


@pytest.mark.parametrize("reply", [b"", b"\x04\x00", b"HTTP/1.1 400 Bad nrmc request\r\n"])
def test_an_open_port_is_not_enough(check, reply, capsys):
    def answer():
        with listener.accept()[0] as sock:
            sock.recv(4096)
            sock.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=answer)
        thread.start()
        assert check(listener.getsockname()) == 1
        thread.join()
    assert repr(reply) in capsys.readouterr().out


def test_a_closed_port_fails_with_advice(check, capsys):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert check(unused.getsockname()) == 1
    assert "set NRMC_PORT" in capsys.readouterr().out
