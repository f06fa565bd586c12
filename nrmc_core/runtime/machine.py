"""The processors and memory that this process may use, which in a container are fewer than the machine has."""

import ctypes
import sys
from contextlib import suppress
from pathlib import Path

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def usable_cpus() -> int:
    """The processors that this process's affinity and its container's CPU quota allow."""
    import joblib  # It loads NumPy, which commands that do not compute need not wait for.

    return int(joblib.cpu_count())


def usable_memory_bytes() -> int:
    """The least of the machine's memory and the limits on this process's control groups and address space."""
    limits = [_limit_bytes(folder / "memory.max") for folder in _control_groups("")]
    limits += [_limit_bytes(folder / "memory.limit_in_bytes") for folder in _control_groups("memory")]
    if sys.platform == "linux" and (address_space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space)
    return min([psutil.virtual_memory().total, *(limit for limit in limits if limit > 0)])


def peak_memory_bytes() -> int:
    """The largest resident size that this process has reached."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _control_groups(controller: str) -> list[Path]:
    """This process's control group and its ancestors, each of which may set a limit. "" is version 2."""
    group = Path()
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
    return [CGROUPS / controller / level for level in (group, *group.parents)]


def _limit_bytes(path: Path) -> int:
    """The number in a control group's file. It is not positive if the file is missing or sets no limit."""
    try:
        return int(path.read_text())
    except (OSError, ValueError):
        return 0


def release_freed_memory() -> None:
    """glibc keeps freed blocks of a frame's size for the thread that had them, and they count against the process."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
