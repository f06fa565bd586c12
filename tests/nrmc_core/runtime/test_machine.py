import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from nrmc_core import Grid, InputError, Settings
from nrmc_core.runtime import machine
from nrmc_core.runtime.memory import check_memory
from nrmc_core.runtime.threads import serial_blas, thread_count


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Writes control-group files on a machine of 100 GB."""
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=100 * 10**9))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


@pytest.mark.parametrize(
    ("files", "memory"),
    [
        ({}, 100 * 10**9),
        ({"memory.max": "max"}, 100 * 10**9),
        ({"memory.max": "8000"}, 8000),
        ({"membership": "0::/a/b", "a/memory.max": "4000", "a/b/memory.max": "max"}, 4000),
        ({"memory/memory.limit_in_bytes": "70"}, 70),
    ],
)
def test_a_containers_memory_limit_is_followed(container, files, memory):
    container(files)
    assert machine.usable_memory_bytes() == memory


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="This system has no processor affinity.")
def test_a_thread_that_is_pinned_to_one_processor_counts_one():
    def pinned_count():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        return machine.usable_cpus()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(pinned_count).result() == 1


def test_the_thread_count_can_be_lowered(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setenv("NRMC_THREADS", "5")
    assert thread_count.__wrapped__() == 5
    monkeypatch.setenv("NRMC_THREADS", "many")
    with pytest.raises(InputError, match="NRMC_THREADS"):
        thread_count.__wrapped__()


def test_blas_is_serial_during_our_work_and_restored_after():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        with serial_blas:
            with serial_blas:
                pass
            assert counts() == {1}
        assert counts() == {2}
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(serial_blas(counts)).result() == {1}
        assert counts() == {2}


def test_a_scan_that_cannot_fit_is_refused_with_the_amount(container):
    container({"memory.max": str(8 * 10**9)})
    paper = Grid((117, 234, 234), (140.0, 280.0, 280.0))
    check_memory(paper, 8, Settings())
    with pytest.raises(InputError, match=r"needs about 1\d\.\d GB of memory, and 8.0 GB"):
        check_memory(paper, 128, Settings())
    check_memory(paper, 128, Settings(memory_limit_gb=50))
