"""Read numeric arrays from NumPy, HDF5, MATLAB and BART files, checking their declared size before loading them."""

import io
import math
import zipfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TypeAlias

import h5py
import numpy as np

from gadgets.mrd.limits import LIMITS, LimitError
from gadgets.mrd.text import decode
from nrmc_core.arrays import Array
from nrmc_core.errors import InputError

_SizeCheck: TypeAlias = Callable[..., None]
"""Takes the bytes of each array that is about to be read, and raises LimitError if they are too many."""
_NPY_HEADER_BYTES = 2**16
_LEAST_BYTES = 4
"""Each value counts for at least this many bytes, since it will be converted to single precision."""
_MATLAB_NUMBERS = "double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))


def read_arrays(path: Path, setting: str) -> dict[str, Array]:
    """Read the numeric arrays in the file that `setting` names. An array that has no name is called imaging."""
    return _numeric(_read_or_refuse(path, setting, "NumPy (.npy, .npz), HDF5, MATLAB (.mat) or BART (.cfl)"))


def read_named_arrays(path: Path, setting: str) -> dict[str, Array]:
    """Read the numeric arrays of a format that names them. MATLAB 7.3's real and imaginary parts become complex."""
    arrays = _read_or_refuse(path, setting, "NumPy (.npz), HDF5 or MATLAB (.mat)")
    return _numeric({name: _as_complex(array) for name, array in arrays.items()})


def _as_complex(array: Array) -> Array:
    is_complex = array.dtype.names == ("real", "imag") and all(array.dtype[part].kind in "fiu" for part in (0, 1))
    return array["real"] + 1j * array["imag"] if is_complex else array


def _numeric(arrays: dict[str, Array]) -> dict[str, Array]:
    return {name: array for name, array in arrays.items() if array.dtype.kind in "fiuc"}


def _read_or_refuse(path: Path, setting: str, formats: str) -> dict[str, Array]:
    name = f"{setting} {str(path)!r}"
    try:
        return _read_arrays(path, name)
    except LimitError:
        raise
    except MemoryError:
        raise LimitError(f"The arrays that {name} declares do not fit in memory.") from None
    except Exception as error:  # Five libraries parse these files, each with errors of its own.
        raise InputError(f"Cannot read {name}: {str(error)!r:.200}. Give a {formats} file.") from None


def _read_arrays(path: Path, name: str) -> dict[str, Array]:
    def check_size(sizes: Iterable[int], file: Path = path) -> None:
        LIMITS.check_arrays(name, sum(sizes), file.stat().st_size)

    suffix = path.suffix.lower()
    if suffix in (".npy", ".cfl", ".hdr"):
        # These hold one array, so the iNAV's lies beside it.
        read = _read_npy if suffix == ".npy" else _read_cfl
        inav = path.with_stem(path.stem + "_inav")
        return {"imaging": read(path, check_size)} | ({"inav": read(inav, check_size)} if inav.exists() else {})
    if suffix == ".npz":
        return _read_npz(path, check_size)
    if suffix == ".mat" and not h5py.is_hdf5(path):
        return _read_matlab(path, check_size)
    with h5py.File(path, "r", locking=False) as file:
        sets = {key: item for key, item in file.items() if isinstance(item, h5py.Dataset) and not item.dtype.hasobject}
        check_size(
            max(math.prod(each.shape or ()), math.prod(each.chunks or ())) * max(each.dtype.itemsize, _LEAST_BYTES)
            for each in sets.values()
        )
        return {key: np.asarray(each) for key, each in sets.items() if each.shape is not None}


def _declared_bytes(stream: IO[bytes]) -> int:
    """Return the size in memory that the .npy header at the start of `stream` declares."""
    first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    # The header's own length is also only declared.
    shape, _, dtype = read_header(io.BytesIO(stream.read(_NPY_HEADER_BYTES)))
    return abs(math.prod(shape)) * max(dtype.itemsize, _LEAST_BYTES)


def _read_npy(path: Path, check_size: _SizeCheck) -> Array:
    with path.open("rb") as stream:
        check_size([_declared_bytes(stream)], path)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _read_npz(path: Path, check_size: _SizeCheck) -> dict[str, Array]:
    with zipfile.ZipFile(path) as archive, ExitStack() as opened:
        check_size(member.file_size for member in archive.infolist())
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        check_size(_declared_bytes(opened.enter_context(archive.open(name))) for name in names)
        streams = {name.removesuffix(".npy"): opened.enter_context(archive.open(name)) for name in names}
        return {name: np.lib.format.read_array(stream, allow_pickle=False) for name, stream in streams.items()}


def _read_matlab(path: Path, check_size: _SizeCheck) -> dict[str, Array]:
    from scipy.io import matlab  # Slow to import, and seldom needed.

    # Cells and structures do not show their size, and hold nothing that is used.
    listed = {name: (shape, kind) for name, shape, kind in matlab.whosmat(str(path)) if kind in _MATLAB_NUMBERS}
    check_size(
        abs(math.prod(shape)) * (8 if kind.endswith(("double", "64")) else _LEAST_BYTES)
        for shape, kind in listed.values()
    )
    loaded = matlab.loadmat(str(path), variable_names=list(listed)) if listed else {}
    return {name: np.asarray(loaded[name]) for name in listed}


def _read_cfl(path: Path, check_size: _SizeCheck) -> Array:
    with path.with_suffix(".hdr").open("rb") as header:
        lines = decode(header.read(LIMITS.settings_file_bytes)).splitlines()
    sizes = [int(size) for size in next((line for line in lines if not line.startswith("#")), "").split()]
    shape, values = sizes[:3] + [size for size in sizes[3:] if size > 1], path.with_suffix(".cfl")
    check_size([max(8 * math.prod(shape), values.stat().st_size)], values)
    return np.fromfile(values, np.complex64).reshape(shape, order="F")
