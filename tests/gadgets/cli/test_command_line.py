"""Flags, messages and exit statuses, without a reconstruction."""

import subprocess
import sys

import pytest

from gadgets.cli.app import main
from gadgets.cli.options import settings_from_flags
from nrmc_core.settings import Settings


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "gadgets.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "recon" in done.stdout
    assert "numpy" not in done.stderr


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith("nrmc 0.")


def test_flags_override_assignments_and_assignments_the_preset():
    settings = settings_from_flags(
        "fast", ["iterations=7", " bins = 3", "motion=none"], motion="translation", device=None
    )
    assert settings == Settings.preset("fast").updated({"iterations": 7, "bins": 3, "motion": "translation"})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "absent.h5"),
        (["--set", "binz=4"], "Did you mean bins?"),
        (["--set", "bins=0"], "from 1 to"),
        (["--set", "bins"], "NAME=VALUE"),
        (["--motion", "[/rigid]"], "'[/rigid]'"),
        (["--preset", "best"], "no preset"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(tmp_path, capsys, flags, message):
    assert main(["recon", str(tmp_path / "absent.h5"), "-o", str(tmp_path / "out"), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_bad_usage(capsys):
    assert main(["recon", "scan.h5"]) == 2
    assert "Missing option" in capsys.readouterr().err


def test_earlier_results_are_noticed_before_the_scan_is_opened(tmp_path, capsys):
    (tmp_path / "summary.json").touch()
    assert main(["recon", str(tmp_path / "absent.h5"), "-o", str(tmp_path)]) == 2
    assert "already holds summary.json" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "traceback"), [(KeyError(), True), (MemoryError(), False), (KeyboardInterrupt(), False)]
)
def test_any_other_failure_is_status_1(tmp_path, capsys, monkeypatch, error, traceback):
    def fail(*_):
        raise error

    monkeypatch.setattr("gadgets.transports.file.open_scan", fail)
    assert main(["recon", "scan.h5", "-o", str(tmp_path)]) == 1
    assert ("Traceback" in capsys.readouterr().err) == traceback
