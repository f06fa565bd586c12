"""FFTs of eight lines at once, such as one from each coil, that skip the zero padding of an oversampled grid.

A library FFT must first transpose coils into lanes and cannot fuse the padding or the coil maps.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from nrmc_core.arrays import Array
from nrmc_core.operators.cpu.simd import (
    FLOATS,
    REGISTER,
    Vector,
    element,
    inlined,
    load_pair,
    load_register,
    repeat,
    store,
    subroutine,
    swap,
    zeros,
)


class LinePlan(NamedTuple):
    """One direction of the transform along one axis. Offsets count floats from the start of a line."""

    length: int
    radices: Array
    twiddles: Array
    """Four floats for each multiple of 2 pi / length: the cosine twice, then the signed sine as `swap` needs it."""
    sign: float
    inputs: Array
    """Where each input goes; all else must be zero."""
    outputs: Array
    """Where the in-place transform leaves each output."""


@cache
def line_plans(size: int, length: int, sign: float = -1.0) -> tuple[LinePlan, LinePlan]:
    """Plan the FFT of `size` centred elements, zero-padded to `length`, and its adjoint.

    `length` may have the prime factors 2, 3 and 5 only. `sign` is that of the forward transform's exponent.
    """
    radices: list[int] = []
    for radix in (4, 6, 2, 3, 5):
        while length // math.prod(radices) % radix == 0:
            radices.append(radix)
    radices.sort()  # The last pass has no twiddles, which saves most on the largest.
    landed = FLOATS * np.arange(length).reshape(radices).T.flatten()
    angles, centred = 2 * np.pi * np.arange(length) / length, (np.arange(size) - size // 2) % length

    def plan(sign: float, inputs: Array, outputs: Array) -> LinePlan:
        cosines, sines = np.cos(angles), sign * np.sin(angles)
        twiddles = np.stack([cosines, cosines, -sines, sines], axis=1).astype(np.float32).ravel()
        return LinePlan(length, np.array(radices, np.int64), twiddles, sign, inputs, outputs)

    return plan(sign, FLOATS * centred, landed), plan(-sign, FLOATS * np.arange(length), landed[centred])


@inlined
def _put(line: Array, at: int, value: Vector, twiddles: Array, turn: int) -> None:
    if turn:
        value = value * element(twiddles, turn) + swap(value) * load_pair(twiddles, turn + 2)
    store(line, at, value)


@inlined
def _three(a: Vector, b: Vector, c: Vector, quarter: Vector) -> tuple[Vector, Vector, Vector]:
    even, odd, sine = a - (b + c) * 0.5, swap(b - c), quarter * 0.8660254037844386
    return a + (b + c), even + odd * sine, even - odd * sine


@inlined
def _radix2(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b = load_register(line, at), load_register(line, at + gap)
    store(line, at, a + b)
    _put(line, at + gap, a - b, twiddles, turn)


@inlined
def _radix3(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b, c = _three(load_register(line, at), load_register(line, at + gap), load_register(line, at + 2 * gap), quarter)
    store(line, at, a)
    _put(line, at + gap, b, twiddles, turn)
    _put(line, at + 2 * gap, c, twiddles, 2 * turn)


@inlined
def _radix4(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b = load_register(line, at), load_register(line, at + gap)
    c, d = load_register(line, at + 2 * gap), load_register(line, at + 3 * gap)
    odd = swap(b - d)
    store(line, at, (a + c) + (b + d))
    _put(line, at + gap, (a - c) + odd * quarter, twiddles, turn)
    _put(line, at + 2 * gap, (a + c) - (b + d), twiddles, 2 * turn)
    _put(line, at + 3 * gap, (a - c) - odd * quarter, twiddles, 3 * turn)


@inlined
def _radix5(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    a, b, c = load_register(line, at), load_register(line, at + gap), load_register(line, at + 2 * gap)
    d, e = load_register(line, at + 3 * gap), load_register(line, at + 4 * gap)
    outer, inner, across, within, sine = b + e, c + d, swap(b - e), swap(c - d), quarter * 0.9510565162951535
    even1 = a + outer * 0.30901699437494745 - inner * 0.8090169943749475
    even2 = a - outer * 0.8090169943749475 + inner * 0.30901699437494745
    odd1, odd2 = across + within * 0.6180339887498949, across * 0.6180339887498949 - within
    store(line, at, a + outer + inner)
    _put(line, at + gap, even1 + odd1 * sine, twiddles, turn)
    _put(line, at + 2 * gap, even2 + odd2 * sine, twiddles, 2 * turn)
    _put(line, at + 3 * gap, even2 - odd2 * sine, twiddles, 3 * turn)
    _put(line, at + 4 * gap, even1 - odd1 * sine, twiddles, 4 * turn)


@inlined
def _radix6(line: Array, at: int, gap: int, twiddles: Array, turn: int, quarter: Vector) -> None:
    """A prime-factor butterfly: two and three share no factor, so no twiddle factors lie between them."""
    a, b, c = load_register(line, at), load_register(line, at + gap), load_register(line, at + 2 * gap)
    d, e, f = load_register(line, at + 3 * gap), load_register(line, at + 4 * gap), load_register(line, at + 5 * gap)
    (a, e, c), (d, b, f) = _three(a + d, c + f, e + b, quarter), _three(a - d, c - f, e - b, quarter)
    store(line, at, a)
    _put(line, at + gap, b, twiddles, turn)
    _put(line, at + 2 * gap, c, twiddles, 2 * turn)
    _put(line, at + 3 * gap, d, twiddles, 3 * turn)
    _put(line, at + 4 * gap, e, twiddles, 4 * turn)
    _put(line, at + 5 * gap, f, twiddles, 5 * turn)


def _pass_of(radix: int, butterfly: Any) -> Any:
    @inlined
    def one_pass(line: Array, start: int, gap: int, blocks: int, twiddles: Array, quarter: Vector) -> None:
        for block in range(blocks):
            first = start + block * radix * gap
            for part in range(FLOATS // REGISTER):  # A loop of its own, so that the next has no test for turn 0.
                butterfly(line, first + part * REGISTER, gap, twiddles, 0 * block, quarter)
            for j in range(1, gap // FLOATS):
                for part in range(FLOATS // REGISTER):
                    butterfly(line, first + j * FLOATS + part * REGISTER, gap, twiddles, 4 * j * blocks, quarter)

    return one_pass


_pass2, _pass3, _pass4, _pass5, _pass6 = map(_pass_of, range(2, 7), (_radix2, _radix3, _radix4, _radix5, _radix6))


@subroutine
def transform_line(line: Array, start: int, plan: LinePlan) -> None:
    """Transform the vectors from `line[start]` on in place, by a mixed-radix FFT with decimation in frequency."""
    gap, blocks, twiddles = plan.length * FLOATS, np.int64(1), plan.twiddles
    quarter = repeat(load_pair(twiddles, 0), -plan.sign, plan.sign)  # swap(v) * quarter is v times sign * i
    for radix in plan.radices:
        gap //= radix
        if radix == 2:
            _pass2(line, start, gap, blocks, twiddles, quarter)
        elif radix == 3:
            _pass3(line, start, gap, blocks, twiddles, quarter)
        elif radix == 4:
            _pass4(line, start, gap, blocks, twiddles, quarter)
        elif radix == 5:
            _pass5(line, start, gap, blocks, twiddles, quarter)
        else:
            _pass6(line, start, gap, blocks, twiddles, quarter)
        blocks *= radix


@inlined
def clear_padding(line: Array, start: int, plan: LinePlan) -> None:
    """Zero the elements that no input goes to."""
    first = element(plan.inputs, len(plan.inputs) - 1) + FLOATS
    for at in range(first, first + (plan.length - len(plan.inputs)) * FLOATS, FLOATS):
        store(line, start + at, zeros())


@inlined
def line_pitch(plan: LinePlan) -> int:
    """Return the floats from one line to the next. An odd count of vectors spreads lines over the cache's sets."""
    return (plan.length | 1) * FLOATS


@register_jitable
def aligned_empty(count: int) -> Array:
    """Allocate `count` float32 that start on a cache line. Outside a kernel, NumPy gives them large pages."""
    array = np.empty(count + FLOATS, np.float32)
    skip = (FLOATS - np.int64(array.ctypes.data) // 4 % FLOATS) % FLOATS
    return array[skip : skip + count]
