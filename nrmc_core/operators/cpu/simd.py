"""A Numba type for eight complex64 numbers, interleaved: one cache line, and one AVX-512 register.

Numba's own vectoriser does not find these loops. LLVM splits the vector for narrower processors.
Offsets count float32 elements of a flat array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, overload, register_model

from nrmc_core.arrays import Array

FLOATS = 16
LANES = FLOATS // 2

Vector: TypeAlias = Any

kernel: Any = njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
inlined: Any = njit(forceinline=True, fastmath=True, error_model="numpy")

_intrinsic: Any = intrinsic
_IR_VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
_INDEX = ir.IntType(32)


def as_floats(array: Array) -> Array:
    """The flat float32 array that kernels take: a view if `array` is C-contiguous complex64, and else a copy."""
    return np.ascontiguousarray(array, np.complex64).reshape(-1).view(np.float32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="nrmc_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR_VECTOR)


_vector = _VectorType()


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _IR_VECTOR.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, FLOATS), order))


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _vector(array, types.intp), build


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, _vector), build


@_intrinsic
def repeat(_: Any, real: Any, imag: Any) -> Any:
    """One complex number in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(_IR_VECTOR, None)
        for position, value in enumerate(values):
            vector = builder.insert_element(vector, value, _INDEX(position))
        return _shuffle(builder, vector, vector, [0, 1] * LANES)

    return _vector(types.float32, types.float32), build


@_intrinsic
def swap(_: Any, vector: Any) -> Any:
    """Exchange the real and imaginary parts."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[0], [position ^ 1 for position in range(FLOATS)])

    return _vector(_vector), build


@_intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    """The sum of the eight numbers, as (real, imaginary)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        for distance in (8, 4, 2):
            total = builder.fadd(total, _shuffle(builder, total, total, [p ^ distance for p in range(FLOATS)]))
        parts = [builder.extract_element(total, _INDEX(position)) for position in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(_vector), build


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    """Make an operator work float by float on two vectors."""

    @_intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return _vector(_vector, _vector), build

    def implementation(a: Vector, b: Vector) -> Vector:
        return apply(a, b)

    @overload(python_operator, jit_options={"forceinline": True})
    def _select(a: Vector, b: Vector) -> Any:
        return implementation if a == _vector and b == _vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inlined
def splat(value: float) -> Vector:
    """A real factor for every lane."""
    return repeat(value, value)


@inlined
def times(vector: Vector, real: float, imag: float) -> Vector:
    """Every lane times one complex number."""
    return vector * splat(real) + swap(vector) * (splat(imag) * repeat(-1.0, 1.0))


@inlined
def load_near_end(array: Any, offset: int, scratch: Any) -> Vector:
    """`load`, where the vector may run past the array's end; what lies beyond reads as zero."""
    if offset + FLOATS <= array.size:
        return load(array, offset)
    for position in range(FLOATS):
        scratch[position] = array[offset + position] if offset + position < array.size else 0.0
    return load(scratch, 0)
