"""The files in which people store arrays."""

import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np

from nrmc_core.arrays import Array
from nrmc_core.errors import InputError


def read_arrays(path: Path, setting: str) -> dict[str, Array]:
    """The numeric arrays in the file that `setting` names. A format that has no names calls its array imaging."""
    return _numeric(_opened(path, setting, "NumPy (.npy, .npz), HDF5, MATLAB (.mat) or BART (.cfl)"))


def read_named_arrays(path: Path, setting: str) -> dict[str, Array]:
    """For a caller that needs names. It also gets complex arrays as MATLAB 7.3 stores them."""
    arrays = _opened(path, setting, "NumPy (.npz), HDF5 or MATLAB (.mat)")
    return _numeric({name: _joined(array) for name, array in arrays.items()})


def _joined(array: Array) -> Array:
    is_complex = array.dtype.names == ("real", "imag") and all(array.dtype[part].kind in "fiu" for part in (0, 1))
    return array["real"] + 1j * array["imag"] if is_complex else array


def _numeric(arrays: dict[str, Array]) -> dict[str, Array]:
    return {name: array for name, array in arrays.items() if array.dtype.kind in "fiuc"}


def _opened(path: Path, setting: str, formats: str) -> dict[str, Array]:
    try:
        return _read_arrays(path)
    except (OSError, ValueError, EOFError, IndexError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read {setting} {str(path)!r}: {str(error)!r:.200}. Give a {formats} file.") from None


def _read_arrays(path: Path) -> dict[str, Array]:
    suffix = path.suffix.lower()
    if suffix in (".npy", ".cfl", ".hdr"):
        # These hold one array, so the iNAV's lies beside it.
        read = _read_npy if suffix == ".npy" else _read_cfl
        beside = path.with_stem(path.stem + "_inav")
        return {"imaging": read(path)} | ({"inav": read(beside)} if beside.exists() else {})
    if suffix == ".npz":
        with path.open("rb") as stream:
            return dict(np.lib.npyio.NpzFile(stream, allow_pickle=False))
    if suffix == ".mat" and not h5py.is_hdf5(path):
        return _read_matlab(path)
    with h5py.File(path, "r", locking=False) as file:
        return {name: np.asarray(item) for name, item in file.items() if isinstance(item, h5py.Dataset)}


def _read_npy(path: Path) -> Array:
    with path.open("rb") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _read_matlab(path: Path) -> dict[str, Array]:
    from scipy.io import matlab  # Slow to import, and seldom needed.

    try:
        return {name: np.asarray(value) for name, value in matlab.loadmat(str(path)).items()}
    except matlab.MatReadError as error:
        raise ValueError(error) from None


def _read_cfl(path: Path) -> Array:
    lines = [line for line in path.with_suffix(".hdr").read_text().splitlines() if not line.startswith("#")]
    sizes = [int(size) for size in lines[0].split()]
    shape = sizes[:3] + [size for size in sizes[3:] if size > 1]
    return np.fromfile(path.with_suffix(".cfl"), np.complex64).reshape(shape, order="F")
