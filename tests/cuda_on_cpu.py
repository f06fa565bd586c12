"""CUDA source, built by g++ and launched on the CPU with the arguments and sizes that the driver would get.

This shows wrong sums, indices, arguments and launch sizes. It cannot show a race, or anything about speed.
"""

import ctypes
import math
import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from outside_tools import require

HEADER = Path(__file__).with_suffix(".h")
FLAGS = ["-std=c++17", "-O2", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-Wall", "-Werror", "-Wno-unknown-pragmas"]
SANITIZERS = ["-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
MOST_BLOCKS, MOST_THREADS = (2**31 - 1, 65535, 65535), (1024, 1024, 64)
"""CUDA's limits along each axis. A block also has at most 1024 threads in all."""


def require_compiler():
    require(shutil.which("g++"), "g++")


def sanitizer_environment():
    """For a Python process in which the kernels are built with the sanitizers, and NumPy's arrays are guarded."""
    require_compiler()
    names = "libasan.so", "libstdc++.so"  # The first must find the second's exceptions as it starts.
    paths = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in names]
    require(all(map(os.path.isabs, paths)), "AddressSanitizer")
    return os.environ | {"LD_PRELOAD": " ".join(paths), "ASAN_OPTIONS": "detect_leaks=0:redzone=256"}


def kernel_names(code):
    return re.findall(r"__global__ void (\w+)", code)


@cache
def _library(code):
    exports = "".join(f"EXPORT({name})\n" for name in kernel_names(code))
    flags = FLAGS + SANITIZERS * ("libasan" in os.environ.get("LD_PRELOAD", ""))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernels.so"
        command = ["g++", *flags, "-include", HEADER, "-o", path, "-x", "c++", "-"]
        subprocess.run(command, input=code + exports, text=True, check=True, env=os.environ | {"LD_PRELOAD": ""})
        return ctypes.PyDLL(path)  # It keeps the interpreter's lock, so one launch runs at a time.


class Pointer:
    """An array in the device's memory, as an argument."""

    def __init__(self, array):
        if not array.flags.c_contiguous:
            raise TypeError("A kernel gets only an array's address, so the array must be C-contiguous.")
        self.array = array


def _marshalled(argument):
    """The name of its type, as cuda_on_cpu.h has it, and an array that holds its bytes. The rules are CuPy's."""
    if argument is None:
        return "null", np.zeros(1, np.uintp)
    if isinstance(argument, Pointer):
        return f"{argument.array.dtype.str[1:]}*", np.array([argument.array.ctypes.data], np.uintp)
    value = np.asarray(argument)
    if value.size != 1:
        raise TypeError("Only NumPy arrays of size one can be passed by value.")
    return value.dtype.str[1:], value


def launch(code, name, blocks, threads, arguments, plane=None):
    """With `plane`, only the blocks at that index along z are run, which is how a huge launch can be tried."""
    blocks, threads = ((*sizes, 1, 1)[:3] for sizes in (blocks, threads))
    limits = zip(blocks + threads, MOST_BLOCKS + MOST_THREADS, strict=True)
    if not all(1 <= size <= most for size, most in limits) or math.prod(threads) > 1024:
        raise RuntimeError(f"CUDA cannot launch {blocks} blocks of {threads} threads.")
    library, (given, values) = _library(code), zip(*map(_marshalled, arguments), strict=True)
    signature = library[f"signature_{name}"]
    signature.restype = ctypes.c_char_p
    expected = signature().decode().split()
    if len(given) != len(expected) or not all(
        ours == theirs or (ours, theirs[-1]) == ("null", "*") for ours, theirs in zip(given, expected, strict=True)
    ):
        raise TypeError(f"The kernel {name} takes {expected}, not {list(given)}.")
    addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    planes = (0, blocks[2]) if plane is None else (plane, min(plane + 1, blocks[2]))
    library[f"launch_{name}"]((ctypes.c_uint * 4)(*blocks[:2], *planes), (ctypes.c_uint * 3)(*threads), addresses)
