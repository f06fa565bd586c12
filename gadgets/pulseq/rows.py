"""Rows of a Pulseq file's tables, in which id 0 stands for no event."""

import numpy as np

from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.errors import InputError


def with_row_0(table: RealArray) -> RealArray:
    """[row, column] after a row of zeros."""
    return np.pad(table, ((1, 0), (0, 0)))


def rows_of(ids: RealArray, wanted: RealArray, what: str) -> IntArray:
    """Where each of `wanted` stands in `ids`."""
    order = np.argsort(ids, kind="stable")
    rows = order[np.searchsorted(ids, wanted, sorter=order).clip(max=len(ids) - 1)]
    if (missing := ids[rows] != wanted).any():
        raise InputError(f"It refers to {what} {wanted[missing][0]:g}, which it lacks. It may be cut off.")
    return rows


def unique_rows(*columns: RealArray | IntArray) -> tuple[RealArray, IntArray]:
    """The distinct rows of the `columns`, and which of them each row is."""
    rows, which = np.unique(np.column_stack(columns).astype(float), axis=0, return_inverse=True)
    return rows, which.ravel()
