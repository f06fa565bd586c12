"""Look up rows in the tables of a Pulseq file, in which the ID 0 stands for no event."""

import numpy as np

from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.errors import InputError


def with_row_0(table: RealArray) -> RealArray:
    """Return `table` [row, column] with a row of zeros put before it."""
    return np.pad(table, ((1, 0), (0, 0)))


def rows_of(ids: RealArray, wanted: RealArray, what: str) -> IntArray:
    """Return the index in `ids` of each `wanted` ID. A missing one raises InputError, which calls it a `what`."""
    order = np.argsort(ids, kind="stable")
    rows = order[np.searchsorted(ids, wanted, sorter=order).clip(max=len(ids) - 1)]
    if (missing := ids[rows] != wanted).any():
        raise InputError(f"It refers to {what} {wanted[missing][0]:g}, which it lacks. It may be cut off.")
    return rows


def unique_rows(*columns: RealArray | IntArray) -> tuple[RealArray, IntArray]:
    """Return the distinct rows of the table made of these `columns`, and each original row's index among them."""
    rows, which = np.unique(np.column_stack(columns).astype(float), axis=0, return_inverse=True)
    return rows, which.ravel()
