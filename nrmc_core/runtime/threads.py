"""How many threads to use, and the pool that runs compiled kernels on them."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from nrmc_core.errors import InputError
from nrmc_core.runtime.machine import usable_cpus

Item = TypeVar("Item")
Key = TypeVar("Key")
Value = TypeVar("Value")

_this_thread = threading.local()


@cache
def thread_count() -> int:
    """Return the threads to use: the CPU quota, or fewer if `NRMC_THREADS` says so.

    FINUFFT, SciPy's FFT, ITK and our kernels all follow it.
    """
    asked = os.environ.get("NRMC_THREADS", "").strip()
    if asked and not (asked.isdecimal() and int(asked) > 0):
        raise InputError(f"NRMC_THREADS must be a whole number from 1 up, not {asked!r:.20}.")
    return min(int(asked), usable_cpus()) if asked else usable_cpus()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        thread_count(), "nrmc-compute", initializer=setattr, initargs=(_this_thread, "is_worker", True)
    )


if hasattr(os, "register_at_fork"):  # a forked child has none of the pool's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def parallel_map(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Apply `function` to the `items` on the pool's threads, and return the results in order.

    `function` should release the GIL. A parallel call from within it runs serially, so the pool cannot deadlock.
    """
    is_serial = thread_count() == 1 or hasattr(_this_thread, "is_worker")
    return list((map if is_serial else _pool().map)(function, items))


def parallel_values(function: Callable[[Item], Value], items: Mapping[Key, Item]) -> dict[Key, Value]:
    """Apply `function` to the values of a mapping, as `parallel_map` does, and keep the keys."""
    return dict(zip(items, parallel_map(function, items.values()), strict=True))


def parallel_ranges(kernel: Callable[..., None], count: int, *arguments: object) -> None:
    """Call `kernel(start, stop, *arguments)` for one share of `range(count)` on each thread."""
    shares = min(thread_count(), count)
    parallel_map(
        lambda share: kernel(count * share // shares, count * (share + 1) // shares, *arguments), range(shares)
    )


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread while any caller is within it. Idle BLAS workers spin, and would starve ours."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                with _control_of_blas():
                    self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with _control_of_blas():
                    self._limit.restore_original_limits()


@contextmanager
def _control_of_blas() -> Iterator[None]:
    """Let this thread set OpenBLAS's limit. From threadpoolctl 3.8 on, one thread owns it and others are ignored."""

    def disown() -> None:
        for library in _libraries().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    disown()
    try:
        yield
    finally:
        disown()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


serial_blas = _SerialBlas()
