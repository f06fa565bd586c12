"""The processors and memory that this process may use, which in a container are fewer than the machine has."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def usable_cpus() -> int:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [_numbers(folder, "cpu.max") for folder in _groups("")]
    quotas += [_numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us") for folder in _groups("cpu")]
    return min([cpus, *(math.ceil(quota[0] / quota[1]) for quota in quotas if quota)])


def usable_memory_bytes() -> int:
    limits = [_numbers(folder, "memory.max") for folder in _groups("")]
    limits += [_numbers(folder, "memory.limit_in_bytes") for folder in _groups("memory")]
    if sys.platform == "linux" and (address_space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append([address_space])
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits if limit)])


def peak_memory_bytes() -> int:
    """The largest resident size that this process has reached."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _groups(controller: str) -> list[Path]:
    """This process's control group and its ancestors, each of which may set a limit. "" is version 2."""
    group = Path()
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
    return [CGROUPS / controller / level for level in (group, *group.parents)]


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in these files; none if a file is missing or sets no limit ("max" or -1)."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def release_freed_memory() -> None:
    """glibc keeps freed blocks of a frame's size for the thread that had them, and they count against the process."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
