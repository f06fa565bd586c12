"""Clocks and gauges."""

import multiprocessing
import platform
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from llvmlite.binding import get_host_cpu_name

from nrmc_core.operators.cpu.simd import REGISTER
from nrmc_core.runtime.machine import peak_memory_bytes
from nrmc_core.runtime.threads import thread_count


def seconds(work: Callable[[], object], repeats: int, warm: bool = False) -> float:
    """The median; unless the work is `warm`, after one call that is not timed."""
    if not warm:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def processor() -> str:
    """Its name, and the vector width at which the kernels work."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = named[1] if named else platform.processor()
    return f"{name} ({get_host_cpu_name()}), {32 * REGISTER}-bit vectors, {thread_count()} threads"


def peak_gb() -> float:
    return peak_memory_bytes() / 1e9


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    """So that each measurement has a peak memory of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
