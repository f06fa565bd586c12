"""How many threads to use, and the pool that runs compiled kernels on them."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Value = TypeVar("Value")


@cache
def thread_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="nrmc-compute")


def parallel_map(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` should release the GIL, and must not use the pool itself."""
    return list(_pool().map(function, items))


def parallel_ranges(kernel: Callable[..., None], count: int, *arguments: object) -> None:
    """Call `kernel(start, stop, *arguments)` for one share of `range(count)` on each thread."""
    edges = np.linspace(0, count, min(thread_count(), count) + 1).round().astype(int).tolist()
    parallel_map(lambda share: kernel(edges[share], edges[share + 1], *arguments), range(len(edges) - 1))
