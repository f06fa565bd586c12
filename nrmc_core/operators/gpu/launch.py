"""Compiling and launching the CUDA kernels. CuPy compiles each source on first use, and caches the result on disk."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nrmc_core.arrays import Array, Shape
from nrmc_core.operators.taps import PHASE_BITS

BLOCK_THREADS = 128
"""Four warps. On an H100, twice as many gain nothing."""
_SHAPE = np.dtype([("depth", np.int32), ("height", np.int32), ("width", np.int32)])
"""`Shape` of common.cuh."""


def source(file: str, **constants: int) -> str:
    """What the compiler is given for one of this package's `.cu` files, with these macros defined."""
    macros = "".join(f"#define {name} {value}\n" for name, value in {"PHASE_BITS": PHASE_BITS, **constants}.items())
    paths = (Path(__file__).with_name(name) for name in ("common.cuh", file))
    return macros + "".join(f'#line 1 "{path.name}"\n{path.read_text("ascii")}' for path in paths)


@cache
def cuda_kernel(file: str, name: str, **constants: int) -> Any:
    import cupy

    return cupy.RawKernel(source(file, **constants), name)


def launch(kernel: Any, items: Shape, lanes: int, *arguments: Array | Shape | int | None) -> None:
    """Run `lanes` threads for each of the `items`, which have up to three axes; see common.cuh.

    Arrays must be C-contiguous, since the kernel gets only their address. A tuple is passed as a `Shape`, an integer as
    an `Index`, and None as a null pointer.
    """
    rows = BLOCK_THREADS // lanes
    blocks = -(-items[-1] // rows), *items[-2::-1]
    if all(blocks):
        kernel(blocks, (lanes, rows), tuple(map(_by_value, arguments)))


def _by_value(argument: Array | Shape | int | None) -> Any:
    if isinstance(argument, tuple):
        return np.array([argument], _SHAPE)
    return np.int64(argument) if isinstance(argument, int) else argument
