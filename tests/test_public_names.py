"""The public names against their docstrings and mypy."""

import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["nrmc", "nrmc_core", "nrmc_core.operators", "nrmc_core.solvers", "nrmc_core.simulation"]
PUBLIC = {
    f"{package}.{name}": getattr(import_module(package), name)
    for package in PACKAGES
    for name in import_module(package).__all__
}


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_a_docstring_lists_every_parameter(name):
    value = PUBLIC[name]
    if name.endswith(("Error", "Cancelled", ".Settings")):  # The settings have a page of their own.
        assert value.__doc__
    else:
        listed = re.findall(r"^ +\*{0,2}(\w+): ", value.__doc__, re.MULTILINE)
        assert [each for each in inspect.signature(value).parameters if each not in listed] == []


def test_mypy_tells_arrays_apart(tmp_path):
    (tmp_path / "use.py").write_text(
        "import nrmc\n"
        "from nrmc_core import Readouts\n"
        "from nrmc_core.operators import Sense, Warp\n"
        "def use(part: Readouts) -> None:\n"
        "    Sense(part.data, part.trajectory_per_mm)\n"
        "    Sense(part.trajectory_per_mm, part.data)  # wrong\n"
        "    Warp([0.0, 1.0])  # wrong\n"
        "    part.select(part.lengths)  # wrong\n"
        "    nrmc.reconstruct(nrmc.read_scan('a')).image.magnitude  # wrong\n"
    )
    command = [sys.executable, "-m", "mypy", str(tmp_path / "use.py")]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    assert {int(line) for line in re.findall(r"use\.py:(\d+): error", printed)} == {6, 7, 8, 9}, printed
