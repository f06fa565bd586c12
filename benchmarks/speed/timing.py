"""Clocks and gauges."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.fft

from nrmc_core.machine import peak_memory_bytes
from nrmc_core.threads import thread_count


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


def unit_seconds() -> float:
    """One complex64 FFT of 150 x 300 x 300 on all cores."""
    volume = np.ones((150, 300, 300), np.complex64)
    return seconds(lambda: scipy.fft.fftn(volume, workers=thread_count()), 7)


def peak_gb() -> float:
    return peak_memory_bytes() / 1e9


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    """So that each measurement has a peak memory of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
