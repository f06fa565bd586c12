"""NumPy or CuPy: the one place that tells them apart. Other code follows the arrays it is given.

A GPU runs only the libraries' kernels. Data, trajectories and coarse maps go to it as a fit is set up. While that
iterates, only scalars, small matrices and refinement's arrays on the nodes cross over; during the scan, its coarse
image too.
"""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import Distribution, distributions
from itertools import product
from types import ModuleType
from typing import Any, TypeAlias, cast
from weakref import WeakValueDictionary

import finufft
import numpy as np
import scipy.fft

from nrmc_core.arrays import Array, ArrayOf, ComplexArray, Element, RealArray, Shape
from nrmc_core.threads import thread_count

Place: TypeAlias = Callable[[Array], Array]
"""`to_host` or `to_device`: puts an array where the work is to be done."""

NUFFT_OVERSAMPLING = 1.25
DEVICE_TOLERANCE_SHARE = 1 / 15
"""At that oversampling, cuFINUFFT's kernel errs by up to fifteen times the tolerance asked, for white input."""
_CUDA_LIBRARIES = ("libcudart.so.", "libnvJitLink.so.", "libcufft.so.")


def on_host(array: Array) -> bool:
    return isinstance(array, np.ndarray)


def namespace(array: Array) -> ModuleType:
    """The module, numpy or cupy, whose functions take this array."""
    if on_host(array):
        return np
    import cupy

    return cupy


def to_host(array: ArrayOf[Element]) -> ArrayOf[Element]:
    return array if on_host(array) else cast(Any, array).get()


def to_device(array: ArrayOf[Element]) -> ArrayOf[Element]:
    import cupy

    return cupy.asarray(array, order="C")


def to_device_of(other: Array, array: ArrayOf[Element]) -> ArrayOf[Element]:
    """`array` on the device, CPU or GPU, that holds `other`."""
    return to_host(array) if on_host(other) else namespace(other).asarray(array)


def fft(array: Array, axes: Shape | None = None, *, inverse: bool = False, overwrite: bool = False) -> ComplexArray:
    """The unscaled, unshifted DFT or, if `inverse`, its adjoint. Keeps single precision."""
    norm = "forward" if inverse else "backward"
    if on_host(array):
        transform = scipy.fft.ifftn if inverse else scipy.fft.fftn
        return transform(array, axes=axes, norm=norm, overwrite_x=overwrite, workers=thread_count())
    module = namespace(array).fft
    return (module.ifftn if inverse else module.fftn)(array, axes=axes, norm=norm)


def nufft_plan(kind: int, shape: Shape, radians: RealArray, tolerance: float, threads: int) -> Any:
    """A (cu)FINUFFT plan of type 2, or its adjoint of type 1, for the points `radians` [axis, point]."""
    options: dict[str, Any] = {"isign": 1 if kind == 1 else -1, "dtype": "complex64", "upsampfac": NUFFT_OVERSAMPLING}
    if on_host(radians):
        plan = finufft.Plan(kind, shape, eps=tolerance, nthreads=threads, **options)
        plan.setpts(*radians)
        return plan
    options |= {
        "eps": DEVICE_TOLERANCE_SHARE * tolerance,
        "gpu_device_id": cast(Any, radians).device.id,
        "gpu_stream": namespace(radians).cuda.get_current_stream().ptr,  # So it waits for what CuPy has queued.
    }
    shared = _shared_plans.setdefault((kind, shape, *options.values()), _SharedPlan(kind, shape, options))
    return _DevicePlan(shared, radians)


class _SharedPlan:
    """A cuFINUFFT plan holds an oversampled grid and cuFFT's work area, so live operators take turns with one."""

    def __init__(self, kind: int, shape: Shape, options: dict[str, Any]) -> None:
        self._kind, self._shape, self._options = kind, shape, options
        self._lock = threading.Lock()
        self._ready: tuple[Any, RealArray | None] = None, None

    def execute(self, radians: RealArray, values: ComplexArray) -> ComplexArray:
        with self._lock:
            # A call that fails may have freed the plan's memory, so the plan is kept only after success.
            (plan, points), self._ready = self._ready, (None, None)
            if plan is None:
                release_device_memory()  # cuFINUFFT allocates outside CuPy's pool
                plan = _cufinufft().Plan(self._kind, self._shape, **self._options)
            if points is not radians:
                plan.setpts(*radians)
            result = plan.execute(values)
            self._ready = plan, radians
            return result


_shared_plans: WeakValueDictionary[tuple[object, ...], _SharedPlan] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class _DevicePlan:
    shared: _SharedPlan
    radians: RealArray

    def execute(self, values: ComplexArray) -> ComplexArray:
        return self.shared.execute(self.radians, values)


@cache
def _cufinufft() -> ModuleType:
    """Its wheel neither holds CUDA's libraries nor looks for them where pip puts them, so those are loaded first.

    Every version that pip installed is loaded, since the wheel may be linked to another than the newest.
    """
    installed = (file for package in distributions() if _is_from_nvidia(package) for file in package.files or ())
    for library, file in product(_CUDA_LIBRARIES, list(installed)):
        if file.name.startswith(library):
            with suppress(OSError):  # One for another CUDA may lack what it needs; the import shows if that matters.
                ctypes.CDLL(str(file.locate()))
    import cufinufft

    return cufinufft


def _is_from_nvidia(package: Distribution) -> bool:
    return (package.name or "").lower().startswith("nvidia")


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


def free_device_bytes() -> int:
    import cupy

    return int(cupy.cuda.runtime.memGetInfo()[0])


def release_device_memory() -> None:
    """Hand the blocks that CuPy keeps for reuse, on the GPU and on the host, back to the driver."""
    import cupy

    cupy.get_default_pinned_memory_pool().free_all_blocks()
    cupy.get_default_memory_pool().free_all_blocks()


def inner(a: Array, b: Array) -> float:
    """The real part of <a, b>. Partial sums are added in double precision, which solvers need near their end."""
    xp = namespace(a)
    a, b = (xp.ascontiguousarray(part).reshape(-1) for part in (a, b))
    a, b = a.view(a.real.dtype), b.view(b.real.dtype)
    if not on_host(a):
        return float((a * b).sum(dtype=np.float64))
    whole = a.size - a.size % 256
    blocks = np.einsum("ij,ij->i", a[:whole].reshape(-1, 256), b[:whole].reshape(-1, 256))
    return float(blocks.sum(dtype=np.float64) + (a[whole:] * b[whole:]).sum(dtype=np.float64))
