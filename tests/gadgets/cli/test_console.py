import io
import sys

from gadgets.cli.console import console_journal

SCAN_TEXT = "[/bold] :smile: \x1b]0;title\x07\nERROR forged"
SHOWN = r"[/bold] :smile: \x1b]0;title\x07\nERROR forged"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run():
    with console_journal(SCAN_TEXT) as journal, journal.stage("coil maps"):
        journal.progress("coil maps", 0.5)
        journal.warn("odd", SCAN_TEXT)


def test_off_a_terminal_there_are_plain_lines(capsys):
    run()
    run()
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 4
    assert lines[0].endswith(f"WARNING {SHOWN}")
    assert "INFO coil maps: " in lines[1]


def test_on_a_terminal_there_are_bars_and_text_stays_text(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "200")
    run()
    assert "0%" in terminal.getvalue()
    assert f"WARNING {SHOWN}" in terminal.getvalue()
    assert "\x07" not in terminal.getvalue()
