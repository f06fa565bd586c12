"""The manual's commands and Python, page by page as a reader would type them, but at tiny size."""

import contextlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from pulseq_scanner import Raw

from gadgets.cli.app import main
from gadgets.mrd.scan_writer import write_scan

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOT_RUN = (
    "make ",
    "pip ",
    "python3 -m venv ",
    "docker ",
    "gadgetron ",
    "gadgetron_ismrmrd_client ",
    "python benchmarks/",
)
"""They install something, need a program that is not here, or take many minutes."""


def steps(page):
    """(language, text) of each line of shell and each block of Python."""
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL):
        if language == "python":
            yield language, block
        else:
            lines = (line.strip() for line in block.strip().splitlines())
            yield from ((language, line) for line in lines if not line.startswith(("#", *NOT_RUN)))


@contextlib.contextmanager
def server(arguments):
    """Gives its port, which is a free one rather than the manual's."""
    command = [sys.executable, "-m", "gadgets.cli", *arguments, "--port", "0", "--spool", "spool"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield next(found[1] for line in process.stderr if (found := re.search(r"listening on .* port (\d+)", line)))
        finally:
            process.terminate()
            process.communicate()


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
def test_a_page_can_be_followed(page, minute, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gadgetron/share/gadgetron/config").mkdir(parents=True)
    monkeypatch.setenv("GADGETRON_HOME", str(tmp_path / "gadgetron"))
    if not any(text.startswith("nrmc simulate") for _, text in steps(page)):  # The reader brings a scan.
        for folder in tmp_path, tmp_path / "scans":
            folder.mkdir(exist_ok=True)
            write_scan(folder / "SCAN.h5", minute)
    with contextlib.ExitStack() as running:
        for language, text in steps(page):
            if language == "python":
                exec(text, {})
                continue
            program, *words = shlex.split(re.sub(r"--size \w+", "--size tiny", text), comments=True)
            assert program == "nrmc", text
            words = [str(each) for word in words for each in (sorted(Path().glob(word)) if "*" in word else [word])]
            if words[-1] == "&":
                port = running.enter_context(server(words[:-1]))
            else:
                assert main([*words, "--port", port] if words[0] == "send" else words) == 0, text
            if words[0] == "sequence":  # The reader now takes it to a scanner.
                Raw.of(words[words.index("-o") + 1]).write("SCAN.h5")
    for summary in tmp_path.rglob("summary.json"):
        assert not json.loads(summary.read_text())["unreliable"], summary
