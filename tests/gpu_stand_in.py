"""CuPy without a GPU: NumPy behind a wall that only explicit transfers cross, and our CUDA source built for the CPU.

Every name and signature here is one that CuPy 14 has. Before adding one, find it in CuPy's source. The wall is
stricter than CuPy's, which lets NumPy's functions take its arrays and host arrays index them.

As a program, it runs any command on the stand-in: `PYTHONPATH=tests python -m gpu_stand_in recon SCAN.h5 -o out`.
"""

import operator
import sys
import weakref
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import cuda_on_cpu
import numpy as np
import pytest
import scipy.fft

from nrmc_core.operators.gpu import launch
from nrmc_core.runtime import backend, device


class OutOfMemoryError(MemoryError):
    pass


class CuFFTError(RuntimeError):
    pass


class PlanCache(dict):
    """The work area of each FFT plan, the most recently used last."""

    size = 16

    def get_size(self):
        return self.size

    def set_size(self, size):
        self.size = size
        while len(self) > size:
            del self[next(iter(self))]


class Card:
    """The record of what the GPU was asked to do, and the faults it is told to have."""

    def __init__(self):
        self.downloads, self.uploads = [], []
        """The shape of each transfer. Any download makes the host wait, even that of a scalar."""
        self.uploaded = Counter()
        """How often each content was uploaded, by its shape and its hash."""
        self.counts = Counter()
        """Of each action, such as plan, fft and launch."""
        self.faults = {}
        """The error to raise, by action."""
        self.total_bytes, self.peak_bytes, self.blocks, self.hooks = 8 * 10**9, 0, {}, []
        self.plans = PlanCache()

    def attempt(self, action):
        self.counts[action] += 1
        if action in self.faults:
            raise self.faults[action]()

    @property
    def used_bytes(self):
        return sum(list(self.blocks.values()))

    def hold(self, values):
        """Count the memory of an array, unless it is a view of one that is counted, for as long as it lives."""
        while isinstance(values.base, np.ndarray):
            values = values.base
        if id(values) in self.blocks:
            return
        self.attempt("allocate")
        if self.used_bytes + values.nbytes > self.total_bytes:
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
        self.blocks[id(values)] = values.nbytes
        weakref.finalize(values, self.blocks.pop, id(values))
        self.peak_bytes = max(self.peak_bytes, self.used_bytes)
        for hook in self.hooks:
            hook.malloc_postprocess(device_id=0, size=values.nbytes)


card = Card()


def _held(array):
    if not isinstance(array, DeviceArray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._values


def _operand(value):
    return value if isinstance(value, int | float | complex | np.generic) else _held(value)


def _new(values):
    """CuPy's results are in C order, whatever that of the operands."""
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
        card.hold(self._values)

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
        card.attempt("download")
        card.downloads.append(self.shape)
        return self._values.copy()

    def set(self, arr):
        if (arr.dtype, arr.shape) != (self.dtype, self.shape) or not arr.dtype.isnative:
            raise TypeError("The bytes are copied as they are, so type and shape must agree.")
        card.uploads.append(arr.shape)
        card.uploaded[arr.shape, hash(arr.tobytes())] += 1
        self._values[...] = arr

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
        return float(self.get())

    def __bool__(self):
        return bool(self.get())

    def __neg__(self):
        return _new(-self._values)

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


def _add_comparison(name):
    apply = getattr(operator, name)
    setattr(DeviceArray, f"__{name}__", lambda self, other: _new(apply(self._values, _operand(other))))


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    _add_arithmetic(_name)
for _name in ("lt", "le", "gt", "eq", "ne"):
    _add_comparison(_name)


def _asarray(a, dtype=None, order=None, *, blocking=False):
    if isinstance(a, DeviceArray):
        return DeviceArray(np.asarray(a._values, dtype, order))
    placed = DeviceArray(np.empty_like(a, dtype, order or "K"))
    placed.set(a.astype(placed.dtype))
    return placed


def _add(x, y, /, out):
    np.add(_held(x), _held(y), out=_held(out))
    return out


def _transform(function):
    def transform(x, s=None, axes=None, norm=None, overwrite_x=False):
        values, key = _held(x), (x.shape, axes)
        if key not in card.plans:
            card.attempt("plan")
            card.plans[key] = DeviceArray(np.empty(x.shape, np.complex64))  # cuFFT may ask for so much to work in.
        card.plans[key] = card.plans.pop(key)
        card.plans.set_size(card.plans.size)
        card.attempt("fft")
        result = function(values, s, axes, norm, workers=-1)
        if not (overwrite_x and values.flags.c_contiguous and values.dtype == result.dtype):
            return _new(result)
        values[...] = result
        return x

    return transform


class RawKernel:
    def __init__(self, code, name):
        self.code, self.name = code, name

    def __call__(self, grid, block, args):
        card.attempt("launch")
        arguments = [cuda_on_cpu.Pointer(_held(each)) if isinstance(each, DeviceArray) else each for each in args]
        cuda_on_cpu.launch(self.code, self.name, grid, block, arguments)


class MemoryHook:
    def __enter__(self):
        card.hooks.append(self)
        return self

    def __exit__(self, *_):
        card.hooks.remove(self)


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
        ascontiguousarray=lambda a, dtype=None: DeviceArray(np.ascontiguousarray(_held(a), dtype)),
        copyto=lambda dst, src: np.copyto(_held(dst), _held(src)),
        empty=lambda shape, dtype=float: _new(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 99, dtype)),
        zeros=lambda shape, dtype=float: _new(np.zeros(shape, dtype)),
        ones=lambda shape, dtype=float: _new(np.ones(shape, dtype)),
        zeros_like=lambda a: _new(np.zeros_like(_held(a))),
        arange=lambda start, *, dtype=None: _new(np.arange(start, dtype=dtype)),
        stack=_joining(np.stack),
        concatenate=_joining(np.concatenate),
        moveaxis=lambda a, source, destination: DeviceArray(np.moveaxis(_held(a), source, destination)),
        roll=lambda a, shift, axis=None: _new(np.roll(_held(a), shift, axis)),
        percentile=lambda a, q: _new(np.percentile(_held(a), q)),
        tensordot=lambda a, b, axes=2: _new(np.tensordot(_held(a), _held(b), axes)),
        cumsum=lambda a: _new(np.cumsum(_held(a))),
        cos=lambda x, /: _new(np.cos(_held(x))),
        sin=lambda x, /: _new(np.sin(_held(x))),
        take=lambda a, indices, axis=None: _new(np.take(_held(a), _held(indices), axis)),
        einsum=lambda subscripts, *operands: _new(np.einsum(subscripts, *map(_held, operands))),
        add=_add,
        iscomplexobj=lambda x: np.iscomplexobj(_held(x)),
        sqrt=lambda x, /: _new(np.sqrt(_held(x))),
        exp=lambda x, /: _new(np.exp(_held(x))),
        isfinite=lambda x, /: _new(np.isfinite(_held(x))),
        maximum=lambda x, y, /: _new(np.maximum(_held(x), _operand(y))),
        fft=SimpleNamespace(
            config=SimpleNamespace(get_plan_cache=lambda: card.plans),
            fftshift=lambda x: _new(np.fft.fftshift(_held(x))),
            ifftshift=lambda x: _new(np.fft.ifftshift(_held(x))),
        ),
        RawKernel=RawKernel,
        get_default_memory_pool=lambda: SimpleNamespace(
            free_all_blocks=lambda: card.attempt("driver"), free_bytes=lambda: 0, used_bytes=lambda: card.used_bytes
        ),
        cuda=SimpleNamespace(
            MemoryHook=MemoryHook,
            runtime=SimpleNamespace(
                getDevice=_get_device,
                deviceSynchronize=lambda: card.attempt("driver"),
                memGetInfo=lambda: (card.total_bytes - card.used_bytes, card.total_bytes),
                getDeviceProperties=lambda device: {"name": b"Stand-in", "totalGlobalMem": card.total_bytes},
                driverGetVersion=lambda: 12040,
            ),
        ),
    )


@contextmanager
def _modules(modules):
    def forget():
        for cached in device._check, launch.cuda_kernel, backend._uploaded:
            cached.cache_clear()

    with pytest.MonkeyPatch.context() as patch:
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        forget()
        try:
            yield card
        finally:
            forget()


def stand_in_gpu():
    """A block in which the stand-in is installed, and not yet checked. Gives the `Card`."""
    cuda_on_cpu.require_compiler()
    card.__init__()
    fft = SimpleNamespace(fftn=_transform(scipy.fft.fftn), ifftn=_transform(scipy.fft.ifftn))
    return _modules({"cupy": _cupy(), "cupyx.scipy": SimpleNamespace(fft=fft)})


@contextmanager
def planted(old, new):
    """A block in which kernels that are not yet built get a fault in their source."""
    source = launch.source
    with mock.patch.object(launch, "source", lambda file, **constants: source(file, **constants).replace(old, new)):
        yield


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


if __name__ == "__main__":
    from gadgets.cli.app import main

    with stand_in_gpu():
        sys.exit(main())
