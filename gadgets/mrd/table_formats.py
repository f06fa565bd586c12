"""The files in which people store a table of trajectories."""

import zipfile
from pathlib import Path

import h5py
import numpy as np

from gadgets.mrd.roles import Role
from nrmc_core.arrays import Array, RealArray
from nrmc_core.errors import InputError

_COLUMN_COUNTS = (2, 3, 4, 5)


def load_tables(path: Path) -> dict[Role, RealArray]:
    """For the imaging, and perhaps the iNAV: float32 [readout, sample, column] or [step 2, step 1, sample, column]."""
    try:
        arrays = _read_arrays(path)
    except (OSError, ValueError, EOFError, IndexError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read trajectory_file {str(path)!r}: {str(error)!r:.200}. "
            "Give a NumPy (.npy, .npz), HDF5, MATLAB (.mat) or BART (.cfl) file."
        ) from None
    arrays = {name: array for name, array in arrays.items() if array.ndim >= 3 and array.dtype.kind in "fiuc"}
    inav = arrays.pop("inav", None)
    if "imaging" not in arrays and len(arrays) != 1:
        raise InputError(
            f"trajectory_file {str(path)!r} must hold one array [readout, sample, column], "
            "or arrays named imaging and inav."
        )
    tables = {Role.IMAGING: arrays["imaging"] if "imaging" in arrays else arrays.popitem()[1], Role.INAV: inav}
    return {role: _columns_last(table) for role, table in tables.items() if table is not None}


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


def _columns_last(table: Array) -> RealArray:
    # MATLAB and BART list the axes in reverse.
    if table.shape[-1] != 3 and (table.shape[0] == 3 or table.shape[-1] not in _COLUMN_COUNTS):
        table = table.T
    if table.ndim > 4 or table.shape[-1] not in _COLUMN_COUNTS:
        raise InputError(
            f"trajectory_file holds an array of shape {table.shape}. Give [readout, sample, column] or "
            "[step 2, step 1, sample, column], or either in reverse, with columns read, phase and slice."
        )
    return np.ascontiguousarray(table.real, np.float32)
