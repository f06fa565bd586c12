"""CuPy and cuFINUFFT without a GPU: NumPy behind a wall that only explicit transfers cross.

Every name and signature here is one that CuPy 14 or cuFINUFFT 2.5.1 has. Before adding one, find it in their source.
The wall is stricter than CuPy's, which lets NumPy's functions take its arrays and host arrays index them.
"""

import math
import operator
import sys
from collections import Counter
from contextlib import contextmanager
from functools import partial, reduce
from types import SimpleNamespace
from weakref import WeakSet

import numba
import numpy as np
import pytest
import scipy.fft

from nrmc_core import backend, device

STREAM = 7
"""Not the default stream, which cuFINUFFT takes unless it is told."""


class OutOfMemoryError(MemoryError):
    pass


class CuFFTError(RuntimeError):
    pass


class Card:
    """The record of what the GPU was asked to do, and the faults it is told to have."""

    def __init__(self):
        self.downloads, self.uploads, self.plans, self.faults = [], [], WeakSet(), {}
        self.counts = Counter()
        """Of plans made, and of calls of setpts, execute and fft."""
        self.pinned = False
        """Whether an upload has left a block in the pinned host pool."""

    def attempt(self, action):
        self.counts[action] += 1
        if action in self.faults:
            raise self.faults[action]()


card = Card()


def _held(array):
    if not isinstance(array, DeviceArray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._values


def _operand(value):
    return value if isinstance(value, int | float | complex | np.generic) else _held(value)


def _new(values):
    card.attempt("allocate")
    return DeviceArray(np.asarray(values, order="C"))


def _index(key):
    if not all(isinstance(part, int | slice) or part in (None, ...) for part in (key if type(key) is tuple else [key])):
        raise TypeError(f"Unsupported index {key!r}")
    return key


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None
    device = SimpleNamespace(id=0)

    def __init__(self, values):
        self._values = np.asarray(values)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    __array_function__ = __array__

    shape, ndim, size, dtype = (
        property(operator.attrgetter(f"_values.{name}")) for name in ("shape", "ndim", "size", "dtype")
    )
    T = property(lambda self: DeviceArray(self._values.T))
    real = property(lambda self: DeviceArray(self._values.real))
    imag = property(lambda self: DeviceArray(self._values.imag))

    def get(self):
        card.downloads.append(self.shape)
        return self._values.copy()

    def astype(self, dtype, *, copy=True):
        return self if dtype == self.dtype and not copy else DeviceArray(self._values.astype(dtype))

    def copy(self):
        return _new(self._values.copy())

    def view(self, dtype):
        return DeviceArray(self._values.view(dtype))

    def reshape(self, *shape):
        return DeviceArray(self._values.reshape(*shape))

    def conj(self):
        return _new(self._values.conj()) if self.dtype.kind == "c" else self

    def sum(self, axis=None, dtype=None):
        return _new(self._values.sum(axis, dtype))

    def max(self):
        return _new(self._values.max())

    def all(self):
        return _new(self._values.all())

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key):
        return DeviceArray(self._values[_index(key)])

    def __setitem__(self, key, value):
        self._values[_index(key)] = _operand(value)

    def __float__(self):
        return float(self._values)

    def __bool__(self):
        return bool(self._values)

    def __lt__(self, other):
        return _new(self._values < _operand(other))

    def __abs__(self):
        return _new(abs(self._values))


def _add_arithmetic(name):
    apply, in_place = getattr(operator, name), getattr(operator, f"i{name}")

    def update(self, other):
        in_place(self._values, _operand(other))
        return self

    setattr(DeviceArray, f"__{name}__", lambda self, other: _new(apply(self._values, _operand(other))))
    setattr(DeviceArray, f"__r{name}__", lambda self, other: _new(apply(_operand(other), self._values)))
    if name != "matmul":
        setattr(DeviceArray, f"__i{name}__", update)


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    _add_arithmetic(_name)


def _asarray(a, dtype=None, order=None):
    if isinstance(a, DeviceArray):
        return DeviceArray(np.asarray(a._values, dtype, order))
    card.attempt("allocate")
    card.uploads.append(a.shape)
    card.pinned = True
    return DeviceArray(np.array(a, dtype, order=order))


def _transform(function):
    def transform(a, s=None, axes=None, norm=None):
        card.attempt("fft")
        return _new(function(_held(a), s, axes, norm))

    return transform


def _joining(function):
    def join(tup, axis=0):
        if not isinstance(tup, list | tuple):
            raise TypeError("Give a sequence of arrays.")
        return _new(function([_held(part) for part in tup], axis))

    return join


def _get_device():
    card.attempt("driver")
    return 0


def _cupy():
    return SimpleNamespace(
        asarray=_asarray,
        ascontiguousarray=lambda a: DeviceArray(np.ascontiguousarray(_held(a))),
        empty=lambda shape, dtype=float: _new(np.full(shape, np.nan, dtype)),
        zeros=lambda shape, dtype=float: _new(np.zeros(shape, dtype)),
        ones=lambda shape, dtype=float: _new(np.ones(shape, dtype)),
        zeros_like=lambda a: _new(np.zeros_like(_held(a))),
        arange=lambda start, *, dtype=None: _new(np.arange(start, dtype=dtype)),
        stack=_joining(np.stack),
        concatenate=_joining(np.concatenate),
        moveaxis=lambda a, source, destination: DeviceArray(np.moveaxis(_held(a), source, destination)),
        roll=lambda a, shift, axis=None: _new(np.roll(_held(a), shift, axis)),
        percentile=lambda a, q: _new(np.percentile(_held(a), q)),
        floor=lambda x, /: _new(np.floor(_held(x))),
        cos=lambda x, /: _new(np.cos(_held(x))),
        sin=lambda x, /: _new(np.sin(_held(x))),
        take=lambda a, indices, axis=None: _new(np.take(_held(a), _held(indices), axis)),
        einsum=lambda subscripts, *operands: _new(np.einsum(subscripts, *map(_held, operands))),
        add=SimpleNamespace(at=lambda a, indices, b: np.add.at(_held(a), _held(indices), _held(b))),
        iscomplexobj=lambda x: np.iscomplexobj(_held(x)),
        sqrt=lambda x, /: _new(np.sqrt(_held(x))),
        exp=lambda x, /: _new(np.exp(_held(x))),
        isfinite=lambda x, /: _new(np.isfinite(_held(x))),
        maximum=lambda x, y, /: _new(np.maximum(_held(x), _operand(y))),
        fft=SimpleNamespace(
            fftn=_transform(scipy.fft.fftn),
            ifftn=_transform(scipy.fft.ifftn),
            fftshift=lambda x: _new(np.fft.fftshift(_held(x))),
            ifftshift=lambda x: _new(np.fft.ifftshift(_held(x))),
        ),
        get_default_memory_pool=lambda: SimpleNamespace(free_all_blocks=lambda: card.attempt("driver")),
        get_default_pinned_memory_pool=lambda: SimpleNamespace(free_all_blocks=lambda: setattr(card, "pinned", False)),
        cuda=SimpleNamespace(
            get_current_stream=lambda: SimpleNamespace(ptr=STREAM),
            runtime=SimpleNamespace(
                getDevice=_get_device,
                memGetInfo=lambda: (8 * 10**9 - (1 + len(card.plans)) * 10**8, 8 * 10**9),
                getDeviceProperties=lambda device: {"name": b"Stand-in", "totalGlobalMem": 8 * 10**9},
                driverGetVersion=lambda: 12040,
            ),
        ),
    )


def _argument(array, dtype):
    values = _held(array)
    if values.dtype != dtype or not values.flags.c_contiguous:
        raise TypeError(f"cuFINUFFT takes C-contiguous {dtype.__name__}.")
    return values


class Plan:
    """With cuFINUFFT's own kernel, an exponential of a semicircle. FINUFFT's has since become more accurate."""

    def __init__(self, nufft_type, n_modes, *, eps, isign, dtype, upsampfac, gpu_device_id, gpu_stream=None):
        assert upsampfac == 1.25, "its other kernel, for 2.0, is not modelled here"
        assert (dtype, gpu_stream) == ("complex64", STREAM), "it would not wait for CuPy's work"
        card.attempt("plan")
        self._type, self._modes, self._sign, self._usable = nufft_type, tuple(n_modes), isign, True
        self._width = max(2, math.ceil(-math.log(eps) / (math.pi * math.sqrt(1 - 1 / upsampfac))))
        self._beta = 0.97 * math.pi * (1 - 1 / (2 * upsampfac)) * self._width
        sizes = (max(int(upsampfac * n), 2 * self._width) for n in n_modes)
        self._cells = tuple(2 * scipy.fft.next_fast_len((size + 1) // 2, real=True) for size in sizes)
        frequencies = [np.arange(n) - n // 2 for n in n_modes]
        self._kept = np.ix_(*(each % cells for each, cells in zip(frequencies, self._cells, strict=True)))
        nodes, weights = (part * self._width / 2 for part in np.polynomial.legendre.leggauss(64))
        responses = (
            np.cos(2 * np.pi * np.outer(each / cells, nodes)) @ (weights * self._kernel(nodes))
            for each, cells in zip(frequencies, self._cells, strict=True)
        )
        self._scale = (1 / reduce(np.multiply.outer, responses)).astype(np.float32)
        card.plans.add(self)

    def _kernel(self, offsets):
        return np.exp(self._beta * (np.sqrt(np.maximum(1 - (2 * offsets / self._width) ** 2, 0)) - 1))

    def setpts(self, x, y=None, z=None):
        assert self._usable, "a failed setpts has freed the plan's memory"
        self._usable = False
        card.attempt("setpts")
        if not len(x):
            raise RuntimeError("Error setting non-uniform points.")
        axes = [_argument(axis, np.float32) for axis in (x, y, z) if axis is not None]
        self._taps = [(np.zeros((len(x), 1), np.int64), np.ones((len(x), 1), np.float32))] * (3 - len(axes))
        for radians, cells in zip(axes, self._cells, strict=True):
            positions = radians[:, None] * (cells / (2 * np.pi))
            near = np.ceil(positions - self._width / 2).astype(np.int64) + np.arange(self._width)
            self._taps.append((near % cells, self._kernel(near - positions).astype(np.float32)))
        self._usable = True

    def execute(self, data):
        assert self._usable, "a failed setpts has freed the plan's memory"
        card.attempt("execute")
        data, grid = _argument(data, np.complex64), np.zeros(self._cells, np.complex64)
        transform = partial(scipy.fft.ifftn, norm="forward") if self._sign > 0 else scipy.fft.fftn
        solid = (1,) * (3 - grid.ndim) + grid.shape
        if self._type == 1:
            _grid(grid.reshape(solid), data, *self._taps, True)
            return _new(transform(grid)[self._kept] * self._scale)
        grid[self._kept], values = data * self._scale, np.zeros(len(self._taps[0][0]), np.complex64)
        _grid(transform(grid).reshape(solid), values, *self._taps, False)
        return _new(values)


@numba.njit(nogil=True)
def _grid(grid, values, z, y, x, spread):
    for point in range(len(values)):
        for a in range(z[0].shape[1]):
            for b in range(y[0].shape[1]):
                row, across = grid[z[0][point, a], y[0][point, b]], z[1][point, a] * y[1][point, b]
                for c in range(x[0].shape[1]):
                    if spread:
                        row[x[0][point, c]] += values[point] * (across * x[1][point, c])
                    else:
                        values[point] += row[x[0][point, c]] * (across * x[1][point, c])


@contextmanager
def _modules(modules):
    with pytest.MonkeyPatch.context() as patch:
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        device._check.cache_clear()
        try:
            yield card
        finally:
            device._check.cache_clear()
            backend._cufinufft.cache_clear()


def stand_in_gpu():
    """A block in which the stand-ins are installed, and not yet checked. Gives the `Card`."""
    card.__init__()
    return _modules({"cupy": _cupy(), "cufinufft": SimpleNamespace(Plan=Plan)})


def no_cupy():
    """A block in which CuPy cannot be imported, wherever the tests run."""
    return _modules({"cupy": None})


@contextmanager
def gpu(kind):
    """The stand-in, or the machine's own GPU; the test is skipped if it has none."""
    if kind == "stand-in":
        with stand_in_gpu():
            yield
    else:
        if not pytest.importorskip("cupy", reason="needs a GPU, and CuPy is not installed").is_available():
            pytest.skip("needs a GPU, and CuPy finds none")
        yield
