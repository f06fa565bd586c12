"""The operator benchmark runs where a GPU is likely to be: in a plain source folder, with few libraries."""

import re
import sys

from gpu_stand_in import stand_in_gpu
from plain_source import FILE_LIBRARIES, ROOT, run_without

from nrmc_core import Grid
from nrmc_core.simulation import Protocol


def test_it_needs_neither_an_installation_nor_the_libraries_of_other_work(tmp_path):
    absent = *FILE_LIBRARIES, "SimpleITK", "pywt", "sigpy", "bartorch", "typer"
    output = run_without(absent, tmp_path, ROOT / "benchmarks/performance.py", "operators", "--size", "tiny")
    assert len(re.findall(r"nrmc at \S+: \S+ ms \(\S+ x\), error", output)) >= 4


def test_the_gpus_rows_have_the_cpus_errors_and_outlive_a_broken_peer(capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from speed import operators

    monkeypatch.setattr(operators, "TURNS", 1)
    monkeypatch.setattr(operators, "find_spec", lambda name: name == "cufinufft")
    monkeypatch.setitem(sys.modules, "cufinufft", None)
    with stand_in_gpu():
        operators.report(Protocol(Grid((12, 22, 22), (138.0, 253.0, 253.0)), None, 16, coils=2))
    output = capsys.readouterr().out
    on_gpu, on_cpu = (
        re.findall(r"nrmc at .* error (\S+)", "".join(re.findall(f"on the {device}\n((?:  .*\n)+)", output)))
        for device in ("GPU", "CPU")
    )
    assert (on_gpu, len(on_gpu)) == (on_cpu, 4)
    assert "cuFINUFFT at 0.01: failed (ModuleNotFoundError" in output
