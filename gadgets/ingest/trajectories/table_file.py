"""Read `trajectory_file`, in any of the array layouts in which trajectories are commonly stored."""

from pathlib import Path

import numpy as np

from gadgets.files.array_files import read_arrays
from gadgets.ingest.roles import Role
from gadgets.mrd.limits import LimitError
from nrmc_core.arrays import Array, RealArray
from nrmc_core.errors import InputError

_COLUMN_COUNTS = (2, 3, 4, 5)
"""The lengths by which the axis of columns is recognised: two or three coordinates, and perhaps extras such as a
weight.
"""


def load_tables(path: Path) -> dict[Role, RealArray]:
    """Return the imaging's table, and the iNAV's if the file has one. Raises InputError.

    Each is float32, and either [readout, sample, column] or [step 2, step 1, sample, column].
    """
    arrays = {name: array for name, array in read_arrays(path, "trajectory_file").items() if array.ndim >= 3}
    inav = arrays.pop("inav", None)
    if "imaging" not in arrays and len(arrays) != 1:
        raise InputError(
            f"trajectory_file {str(path)!r} must hold one array [readout, sample, column], "
            "or arrays named imaging and inav."
        )
    tables = {Role.IMAGING: arrays["imaging"] if "imaging" in arrays else arrays.popitem()[1], Role.INAV: inav}
    try:
        return {role: _columns_last(table) for role, table in tables.items() if table is not None}
    except MemoryError:
        raise LimitError(f"The arrays of trajectory_file {str(path)!r} do not fit in memory.") from None


def _columns_last(table: Array) -> RealArray:
    # MATLAB and BART list the axes in reverse.
    if table.shape[-1] != 3 and (table.shape[0] == 3 or table.shape[-1] not in _COLUMN_COUNTS):
        table = table.T
    if table.ndim > 4 or not table.size or table.shape[-1] not in _COLUMN_COUNTS:
        raise InputError(
            f"trajectory_file holds an array of shape {table.shape}. Give [readout, sample, column] or "
            "[step 2, step 1, sample, column], or either in reverse, with columns read, phase and slice."
        )
    with np.errstate(over="ignore", invalid="ignore"):  # What is not finite is left out later, readout by readout.
        return np.ascontiguousarray(table.real, np.float32)
