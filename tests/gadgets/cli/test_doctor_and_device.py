"""What the commands say about the GPU."""

import re
from functools import partial

import numpy as np
import pytest
from gpu_stand_in import card, gpu, no_cupy, planted, stand_in_gpu
from marked_volume import header_with
from plain_source import FILE_LIBRARIES, run_without

from gadgets.chain import run_chain
from gadgets.cli.app import main
from nrmc_core import InputError, Journal, Settings
from nrmc_core.runtime.device import check_gpu
from nrmc_core.runtime.threads import thread_count


def doctor(capsys, *flags):
    status = main(["doctor", *flags])
    return status, dict(re.split(r"  +", line.strip(), maxsplit=1) for line in capsys.readouterr().out.splitlines())


def test_doctor_without_cupy_gives_versions_and_threads(capsys):
    with no_cupy():
        status, rows = doctor(capsys)
    assert (status, rows["numpy"], rows["threads"]) == (0, np.__version__, str(thread_count()))
    assert rows["--device auto"] == "cpu (CuPy is not installed)"


def test_doctor_gives_the_version_that_is_first_on_the_path(capsys, monkeypatch, tmp_path):
    (tmp_path / "scipy-0.1.dist-info").mkdir()
    (tmp_path / "scipy-0.1.dist-info" / "METADATA").write_text("Name: scipy\nVersion: 0.1\n")
    monkeypatch.syspath_prepend(tmp_path)
    with no_cupy():
        assert doctor(capsys)[1]["scipy"] == "0.1"


@pytest.mark.parametrize("kind", ["stand-in", "real"])
def test_doctor_passes_each_operator(capsys, kind):
    with gpu(kind):
        status, rows = doctor(capsys)
    assert (status, rows["--device auto"]) == (0, "cuda")
    assert all(rows[name].endswith("ok") for name in ("NUFFT", "SENSE adjoint", "warp", "wavelet", "FISTA"))


@pytest.fixture
def quick_trial(monkeypatch, minute):
    monkeypatch.setattr("nrmc_core.simulation.simulate", lambda protocol: (minute, None))
    monkeypatch.setattr("nrmc_core.Settings", partial(Settings, bins=2, states=3, refinement_steps=2, iterations=2))


@pytest.mark.parametrize("kind", ["stand-in", "real"])
def test_a_trial_gives_parity_stages_the_speed_of_a_pass_and_memory(capsys, quick_trial, kind):
    with gpu(kind):
        status, rows = doctor(capsys, "--trial", "tiny")
    assert (status, rows["image, own motion"][-2:], rows["image, same motion"][-2:]) == (0, "ok", "ok")
    assert re.fullmatch(r"\S+ s, cpu", rows["tracking"])
    assert re.fullmatch(r"\S+ s, cuda, \S+ GB", rows["refinement"])
    assert re.fullmatch(r"\S+ ms, \S+ times its floor", rows["one pass"])
    assert re.fullmatch(r"\S+ ms, to move \S+ GB at \S+ GB/s", rows["floor of a pass"])
    assert re.fullmatch(r"\S+ GB, beside \S+ GB for CUDA and other programs", rows["peak device memory"])


def test_a_trial_that_the_cpu_had_to_finish_fails(capsys, quick_trial):
    with stand_in_gpu():
        assert not check_gpu().problem
        card.faults["launch"] = RuntimeError
        status, rows = doctor(capsys, "--trial", "tiny")
    assert (status, rows["FAILED"][:14]) == (1, "The GPU failed")


def test_a_trial_fails_for_an_error_that_only_the_whole_solve_shows(capsys, quick_trial, monkeypatch):
    with stand_in_gpu():
        assert not check_gpu().problem
        monkeypatch.setattr("cupy.sin", lambda x: 0 * x)
        status, rows = doctor(capsys, "--trial", "tiny")
    assert (status, "FAILED" in rows["image, same motion"]) == (1, True)


def test_a_trial_needs_neither_an_installation_nor_the_libraries_for_files(tmp_path):
    output = run_without((*FILE_LIBRARIES, "cupy"), tmp_path, "-m", "gadgets.cli", "doctor", "--trial", "tiny")
    assert re.search(r"nonrigid solve +\S+ s, cpu", output)


def test_doctor_names_the_operators_that_fail(capsys):
    with planted("sums[a][b] +=", "sums[a][b] -="), stand_in_gpu():
        status, rows = doctor(capsys)
    assert (status, "FAILED" in rows["warp adjoint"], "FAILED" in rows["warp"]) == (1, True, False)


def test_doctor_passes_on_what_the_driver_says(capsys):
    with stand_in_gpu() as card:
        card.faults["driver"] = lambda: RuntimeError("cudaErrorNoDevice:\nno CUDA-capable device is detected")
        status, rows = doctor(capsys)
    assert (status, rows["GPU"]) == (1, "none found")
    assert "cudaErrorNoDevice: no CUDA-capable" in rows["--device auto"]


def test_cuda_without_a_gpu_is_refused_before_the_first_readout():
    with no_cupy(), pytest.raises(InputError, match="No GPU can be used"):
        next(
            run_chain(
                header_with(), iter(lambda: pytest.fail("The scan was read."), None), Settings(device="cuda"), Journal()
            )
        )


def test_cuda_without_a_gpu_is_refused_before_the_server_listens(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("gadgets.cli.serve._listen", lambda *_: pytest.fail("The port was opened."))
    with no_cupy():
        assert main(["serve", "--port", "0", "--spool", str(tmp_path), "--device", "cuda"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "No GPU can be used: CuPy is not installed" in line
