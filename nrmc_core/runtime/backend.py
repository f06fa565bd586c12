"""NumPy or CuPy: the one place that tells them apart. Other code follows the arrays it is given.

A solver sends its data to the GPU once, as it is set up. To read a value back makes the host wait until the GPU is
idle, so sums stay there as a `Scalar`, and only those that a decision needs are `fetched`, several at a time.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import ModuleType
from typing import Any, TypeAlias, cast

import numpy as np
import scipy.fft

from nrmc_core.arrays import Array, ArrayOf, ComplexArray, Element, RealArray, Shape
from nrmc_core.runtime.threads import thread_count

Place: TypeAlias = Callable[[Array], Array]
"""`to_host` or `to_device`: puts an array where the work is to be done."""
Scalar: TypeAlias = Any
"""A number on the host, or an array with no axes on the GPU."""


def on_host(array: Array | Scalar) -> bool:
    return isinstance(array, np.ndarray | np.generic | float)


def namespace(array: Array | Scalar) -> ModuleType:
    """The module, numpy or cupy, whose functions take this array."""
    if on_host(array):
        return np
    import cupy

    return cupy


def to_host(array: ArrayOf[Element]) -> ArrayOf[Element]:
    """Return `array` as a NumPy array, which is a copy only if it was on the GPU."""
    return array if on_host(array) else cast(Any, array).get()


def to_device(array: ArrayOf[Element]) -> ArrayOf[Element]:
    """Return `array` on the GPU, in C order."""
    import cupy

    if not on_host(array):
        return cupy.asarray(array, order="C")
    # `cupy.asarray` would first copy it to pinned memory, and take three to six times as long.
    native = np.asarray(array, array.dtype.newbyteorder("="))
    placed = cupy.empty(native.shape, native.dtype)
    placed.set(native)
    return placed


def to_device_of(other: Array, array: ArrayOf[Element]) -> ArrayOf[Element]:
    """Return `array` on the device, CPU or GPU, that holds `other`."""
    if on_host(other):
        return to_host(array)
    return to_device(array) if on_host(array) else array


def constant_for(other: Array, table: ArrayOf[Element]) -> ArrayOf[Element]:
    """Return a small, constant host `table` on the device that holds `other`. Equal tables are uploaded only once."""
    if on_host(other):
        return table
    return _uploaded(cast(Any, other).device.id, table.tobytes(), table.dtype, table.shape)


@lru_cache(maxsize=512)
def _uploaded(device_id: int, content: bytes, dtype: np.dtype[Any], shape: Shape) -> Array:
    import cupy

    # The copy is waited for, since work on another stream may find it in the cache.
    return cupy.asarray(np.frombuffer(content, dtype).reshape(shape), blocking=True)


def fft(array: Array, axes: Shape | None = None, *, inverse: bool = False, overwrite: bool = False) -> ComplexArray:
    """The unscaled, unshifted DFT or, if `inverse`, its adjoint. Keeps single precision."""
    options = {"axes": axes, "norm": "forward" if inverse else "backward", "overwrite_x": overwrite}
    if on_host(array):
        return (scipy.fft.ifftn if inverse else scipy.fft.fftn)(array, workers=thread_count(), **options)
    from cupyx.scipy import fft as cufft

    return (cufft.ifftn if inverse else cufft.fftn)(array, **options)


def dot(a: Array, b: Array) -> Scalar:
    """Return the real part of <a, b>. Partial sums are added in double precision, which solvers need to converge."""
    xp = namespace(a)
    a, b = (xp.ascontiguousarray(part).reshape(-1) for part in (a, b))
    a, b = a.view(a.real.dtype), b.view(b.real.dtype)
    if not on_host(a):
        return (a * b).sum(dtype=np.float64)
    whole = a.size - a.size % 256
    blocks = np.einsum("ij,ij->i", a[:whole].reshape(-1, 256), b[:whole].reshape(-1, 256))
    return float(blocks.sum(dtype=np.float64) + (a[whole:] * b[whole:]).sum(dtype=np.float64))


def row_dots(a: RealArray, b: RealArray) -> RealArray:
    """The sums of `a * b` along a short last axis. CuPy's `einsum` would make a matrix product of each row."""
    sums: RealArray = np.einsum("...i,...i->...", a, b) if on_host(a) else (a * b).sum(axis=-1)
    return sums


def ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    """Return the quotient, or 0 for a denominator of 0, as a factor that leaves an array in single precision."""
    quotient = numerator * (denominator != 0) / (denominator + (denominator == 0))
    return quotient if on_host(quotient) else quotient.astype(np.float32)


def fetched(*scalars: Scalar) -> list[float]:
    """Bring scalars that share a device to the host, in one transfer."""
    return to_host(namespace(scalars[0]).stack(scalars)).tolist() if scalars else []


def describe_gpu() -> str | None:
    """The GPU's name, memory and driver, or None without CuPy. Raises if CuPy is there and cannot reach a GPU."""
    try:
        import cupy
    except ModuleNotFoundError as error:
        if error.name == "cupy":
            return None
        raise
    runtime = cupy.cuda.runtime
    properties, driver = runtime.getDeviceProperties(runtime.getDevice()), runtime.driverGetVersion()
    name, memory_gb = properties["name"].decode(), properties["totalGlobalMem"] / 1e9
    return f"{name}, {memory_gb:.1f} GB, driver for CUDA {driver // 1000}.{driver % 1000 // 10}"


def device_bytes() -> int:
    """Return the size of the GPU's memory."""
    import cupy

    return int(cupy.cuda.runtime.memGetInfo()[1])


def free_device_bytes() -> int:
    """Return the GPU memory that new arrays could take, which includes the blocks that CuPy keeps for reuse."""
    import cupy

    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def wait_for_device() -> None:
    """Return once the GPU has done all that it was asked to."""
    import cupy

    cupy.cuda.runtime.deviceSynchronize()


@contextmanager
def watching_device_memory(on_allocation: Callable[[int], None]) -> Iterator[None]:
    """After each allocation by this thread, report the bytes that arrays and cuFFT's work areas then take."""
    import cupy

    class Hook(cupy.cuda.MemoryHook):
        def malloc_postprocess(self, **allocation: int) -> None:
            on_allocation(cupy.get_default_memory_pool().used_bytes())

    with Hook():
        yield


def release_device_memory() -> None:
    """Hand back to the driver all that is kept for reuse: tables, this thread's FFT plans, and CuPy's free blocks."""
    import cupy

    _uploaded.cache_clear()
    plans = cupy.fft.config.get_plan_cache()
    for size in 0, plans.get_size():  # Its `clear` would also run the garbage collector, for a tenth of a second.
        plans.set_size(size)
    cupy.get_default_memory_pool().free_all_blocks()
