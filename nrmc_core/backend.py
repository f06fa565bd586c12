"""NumPy or CuPy: the only place that asks which. Other code follows the arrays it is given."""

from types import ModuleType
from typing import Any

import finufft
import numpy as np
import scipy.fft

from nrmc_core.scan import Array, Shape
from nrmc_core.threads import thread_count


def on_host(array: Array) -> bool:
    return isinstance(array, np.ndarray)


def namespace(array: Array) -> ModuleType:
    """The module, numpy or cupy, whose functions take this array."""
    if on_host(array):
        return np
    import cupy

    return cupy


def to_host(array: Array) -> Array:
    return array if on_host(array) else array.get()


def beside(other: Array, array: Array) -> Array:
    """`array`, in the memory where `other` lives."""
    return to_host(array) if on_host(other) else namespace(other).asarray(array)


def fft(array: Array, axes: Shape | None = None, *, inverse: bool = False, overwrite: bool = False) -> Array:
    """The unscaled, unshifted DFT or, if `inverse`, its adjoint. Keeps single precision."""
    norm = "forward" if inverse else "backward"
    if on_host(array):
        transform = scipy.fft.ifftn if inverse else scipy.fft.fftn
        return transform(array, axes=axes, norm=norm, overwrite_x=overwrite, workers=thread_count())
    module = namespace(array).fft
    return (module.ifftn if inverse else module.fftn)(array, axes=axes, norm=norm)


def nufft_plan(kind: int, shape: Shape, radians: Array, tolerance: float, threads: int) -> Any:
    """A FINUFFT plan of type 2, or its adjoint of type 1, for the points `radians` [axis, point]."""
    sign = 1 if kind == 1 else -1
    plan = finufft.Plan(kind, shape, eps=tolerance, isign=sign, dtype="complex64", upsampfac=1.25, nthreads=threads)
    plan.setpts(*radians)
    return plan


def inner(a: Array, b: Array) -> float:
    """The real part of <a, b>. Partial sums are added in double precision, which solvers need near their end."""
    xp = namespace(a)
    a, b = (xp.ascontiguousarray(part).reshape(-1) for part in (a, b))
    a, b = a.view(a.real.dtype), b.view(b.real.dtype)
    whole = a.size - a.size % 256
    if not on_host(a):
        return float((a * b).sum(dtype=np.float64))
    blocks = np.einsum("ij,ij->i", a[:whole].reshape(-1, 256), b[:whole].reshape(-1, 256))
    return float(blocks.sum(dtype=np.float64) + (a[whole:] * b[whole:]).sum(dtype=np.float64))
