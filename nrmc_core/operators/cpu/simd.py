"""Numba types for short vectors of float32, whose loops Numba's own vectoriser does not find.

The usual vector is eight complex64 numbers, interleaved: one cache line. LLVM splits it to suit the processor. Code
that would then run out of registers works on `REGISTER` floats at a time.
Offsets count the elements of a flat array and are not checked.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

from nrmc_core.arrays import Array, Shape

FLOATS = 16
LANES = FLOATS // 2

# Numba's cache is keyed by the same features, so it never mixes the widths.
_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = (get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
REGISTER = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4
"""The floats in one of this processor's vector registers."""

Vector: TypeAlias = Any


def _cached(**options: Any) -> Any:
    """`njit` with its cache, which a full disk may refuse without costing the scan."""

    def compiled(function: Any) -> Any:
        dispatcher: Any = njit(nogil=True, cache=True, **options)(function)
        if cache := getattr(dispatcher, "_cache", None):
            cache.save_overload = _unless_the_disk_fails(cache.save_overload)
        return dispatcher

    return compiled


def _unless_the_disk_fails(save: Any) -> Any:
    def tried(*arguments: Any) -> None:
        with suppress(OSError):
            save(*arguments)

    return tried


kernel = _cached(fastmath=True, error_model="numpy")
# These allocate nothing. Without `_nrt`, each call would count references to its arrays, which takes most of the time.
_UNCOUNTED: Any = {"fastmath": True, "error_model": "numpy", "_nrt": False}
subroutine = _cached(**_UNCOUNTED)
inlined: Any = njit(forceinline=True, **_UNCOUNTED)

_intrinsic: Any = intrinsic
_INDEX = ir.IntType(32)


def as_floats(array: Array) -> Array:
    """The flat float32 array that kernels take: a view if `array` is C-contiguous complex64, and else a copy."""
    return np.ascontiguousarray(array, np.complex64).reshape(-1).view(np.float32)


class _VectorType(types.Type):
    def __init__(self, floats: int) -> None:
        self.floats = floats
        super().__init__(name=f"nrmc_vector{floats}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.floats))


def _address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), pointee.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _repeated(builder: Any, numbers: Any, floats: int) -> Any:
    vector = ir.Constant(ir.VectorType(ir.FloatType(), len(numbers)), None)
    for position, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _INDEX(position))
    return _shuffle(builder, vector, [position % len(numbers) for position in range(floats)])


def _loader(floats: int, distinct: int) -> Any:
    """Makes `load(array, offset)`, which fills a vector by repeating so many `distinct` floats."""

    @_intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _address(context, builder, signature, values, ir.VectorType(ir.FloatType(), distinct))
            return _shuffle(builder, builder.load(address, align=4), [at % distinct for at in range(floats)])

        return _VectorType(floats)(array, types.intp), build

    return load


load, _load_four, load_two, load_one = (_loader(2 * lanes, 2 * lanes) for lanes in (LANES, 4, 2, 1))
load_register, load_pair = _loader(REGISTER, REGISTER), _loader(REGISTER, 2)


def load_taps(array: Array, offset: int, taps: Shape) -> Vector:
    """In a kernel: the shortest vector with a lane for each of `taps`."""
    raise NotImplementedError


@overload(load_taps, jit_options=_UNCOUNTED | {"forceinline": True}, strict=False)
def _select_loader(array: Any, offset: Any, taps: Any) -> Any:
    loader = _load_four if len(taps) <= 4 else load
    return lambda array, offset, taps: loader(array, offset)


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, values[2].type), align=4)

    return types.void(array, types.intp, vector), build


@_intrinsic
def element(_: Any, array: Any, offset: Any) -> Any:
    """`array[offset]`, without the test for a negative one."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, context.get_data_type(array.dtype)))

    return array.dtype(array, types.intp), build


@_intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to fetch that cache line. Any offset is safe."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, ir.IntType(8))
        form = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp), build


@_intrinsic
def repeat(_: Any, like: Any, real: Any, imag: Any) -> Any:
    """One complex number in every lane of a vector as long as `like`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, values[1:], like.floats)

    return like(like, types.float32, types.float32), build


@_intrinsic
def zeros(_: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(ir.VectorType(ir.FloatType(), FLOATS), None)

    return _VectorType(FLOATS)(), build


@_intrinsic
def swap(_: Any, vector: Any) -> Any:
    """Exchange the real and imaginary parts."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], [position ^ 1 for position in range(vector.floats)])

    return vector(vector), build


@_intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    """The sum of its complex numbers, as (real, imaginary)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while (half := total.type.count // 2) > 1:
            low, high = (_shuffle(builder, total, list(range(start, start + half))) for start in (0, half))
            total = builder.fadd(low, high)
        parts = [builder.extract_element(total, _INDEX(position)) for position in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(vector), build


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    """Make an operator work float by float on a vector and either another or a real number."""

    @type_callable(python_operator)
    def _type(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, _VectorType) and (a == b or isinstance(b, types.Float)) else None

    @lower_builtin(python_operator, _VectorType, _VectorType)
    @lower_builtin(python_operator, _VectorType, types.Float)
    def _build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = values
        if isinstance(signature.args[1], types.Float):
            b = _repeated(builder, [context.cast(builder, b, signature.args[1], types.float32)], a.type.count)
        return getattr(builder, instruction)(a, b, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inlined
def times(vector: Vector, real: float, imag: float) -> Vector:
    """Every lane times one complex number."""
    return vector * real + swap(vector) * repeat(vector, -imag, imag)


@inlined
def load_near_end(array: Any, offset: int, scratch: Any) -> Vector:
    """`load`, where the vector may run past the array's end; what lies beyond reads as zero."""
    if offset + FLOATS <= array.size:
        return load(array, offset)
    for position in range(FLOATS):
        scratch[position] = array[offset + position] if offset + position < array.size else 0.0
    return load(scratch, 0)
