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
    """Writes control-group files on a machine of 64 processors and 100 GB."""
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=100 * 10**9))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


@pytest.mark.parametrize(
    ("files", "cpus", "memory"),
    [
        ({}, 64, 100 * 10**9),
        ({"cpu.max": "max 100000", "memory.max": "max"}, 64, 100 * 10**9),
        ({"cpu.max": "250000 100000", "memory.max": "8000"}, 3, 8000),
        ({"membership": "0::/a/b", "a/cpu.max": "400000 100000", "a/b/cpu.max": "max 100000"}, 4, 100 * 10**9),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64, 100 * 10**9),
        (
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": "70"},
            1,
            70,
        ),
    ],
)
def test_a_containers_limits_are_followed(container, files, cpus, memory):
    container(files)
    assert (machine.usable_cpus(), machine.usable_memory_bytes()) == (cpus, memory)


def test_the_thread_count_can_be_lowered(container, monkeypatch):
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
