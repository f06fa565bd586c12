"""CuPy and cuFINUFFT without a GPU: NumPy and FINUFFT behind a wall that only explicit transfers cross.

Every name and signature here is one that CuPy 14 or cuFINUFFT 2.5.1 has. Before adding one, find it in their source.
The wall is stricter than CuPy's, which lets NumPy's functions take its arrays and host arrays index them.
"""

import operator
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from weakref import WeakSet

import finufft
import numpy as np
import pytest
import scipy.fft

from nrmc_core import device


class OutOfMemoryError(MemoryError):
    pass


class CuFFTError(RuntimeError):
    pass


class Card:
    """The record of what the GPU was asked to do, and the faults it is told to have."""

    def __init__(self):
        self.downloads, self.uploads, self.plans, self.faults = [], [], WeakSet(), {}
        self.libraries = set()

    def attempt(self, action):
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
        cuda=SimpleNamespace(
            runtime=SimpleNamespace(
                getDevice=_get_device,
                getDeviceProperties=lambda device: {"name": b"Stand-in", "totalGlobalMem": 8 * 10**9},
                driverGetVersion=lambda: 12040,
            )
        ),
    )


def _argument(array, dtype):
    values = _held(array)
    if values.dtype != dtype or not values.flags.c_contiguous:
        raise TypeError(f"cuFINUFFT takes C-contiguous {dtype.__name__}.")
    return values


class Plan:
    def __init__(self, nufft_type, n_modes, *, eps, isign, dtype, upsampfac, gpu_device_id):
        assert card.libraries >= {"cudart", "cufft"}, "the loader would not find them"
        assert upsampfac in (1.25, 2.0), "it has kernels for no other"
        card.attempt("plan")
        self._plan = finufft.Plan(nufft_type, n_modes, 1, eps, isign, dtype, upsampfac=upsampfac, nthreads=1)
        self._usable = True
        card.plans.add(self)

    def setpts(self, x, y=None, z=None):
        assert self._usable, "a failed setpts has freed the plan's memory"
        self._usable = False
        card.attempt("setpts")
        if not len(x):
            raise RuntimeError("Error setting non-uniform points.")
        self._plan.setpts(*(_argument(axis, np.float32) for axis in (x, y, z) if axis is not None))
        self._usable = True

    def execute(self, data):
        assert self._usable, "a failed setpts has freed the plan's memory"
        return _new(self._plan.execute(_argument(data, np.complex64)))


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


def stand_in_gpu():
    """A block in which the stand-ins are installed, and not yet checked. Gives the `Card`."""
    card.__init__()
    pathfinder = SimpleNamespace(load_nvidia_dynamic_lib=card.libraries.add)
    return _modules({"cupy": _cupy(), "cufinufft": SimpleNamespace(Plan=Plan), "cuda.pathfinder": pathfinder})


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
