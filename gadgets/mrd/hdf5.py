"""ISMRMRD HDF5 groups, read and written in blocks: one call per readout is a hundred times slower."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from gadgets.mrd.acquisition import HEAD_DTYPE, Acquisition
from gadgets.mrd.foreign import MRD_V2, by_file_name
from nrmc_core.arrays import Array
from nrmc_core.errors import InputError

BLOCK_READOUTS = 256


def find_scan_group(file: h5py.File) -> h5py.Group:
    """The group `dataset`, or else the only group that holds a header and readouts."""
    groups = {"/": file} | {name: file.get(name) for name in file}
    scans = {name: group for name, group in groups.items() if _holds_scan(group)}
    if not scans:
        if any(isinstance(group, h5py.Group) and "$yardl_schema" in group for group in groups.values()):
            raise InputError(f"{file.filename!r} {MRD_V2}.")
        if foreign := by_file_name(Path(file.filename)):
            raise InputError(f"{file.filename!r} {foreign}.")
        raise InputError(
            f"{file.filename!r} is HDF5 but holds no ISMRMRD raw data (a group with `xml` and `data`). "
            "Give the raw data file from the converter, not an image or MATLAB file."
        )
    if len(scans) > 1 and "dataset" not in scans:
        raise InputError(
            f"{file.filename!r} holds several scans, {list(scans)!r:.200}. Copy one to a file of its own with h5copy."
        )
    return scans["dataset"] if "dataset" in scans else scans.popitem()[1]


def _holds_scan(group: object) -> bool:
    if not isinstance(group, h5py.Group):
        return False
    xml, data = group.get("xml"), group.get("data")
    if not (isinstance(xml, h5py.Dataset) and isinstance(data, h5py.Dataset) and xml.size and data.ndim):
        return False
    return {"head", "traj", "data"} <= set(data.dtype.names or ()) and bool(data.dtype["head"].names)


def read_xml(group: h5py.Group) -> bytes:
    """The header as stored."""
    text = np.asarray(group["xml"][()], dtype=object).flat[0]
    return text if isinstance(text, bytes) else str(text).encode()


def read_acquisitions(group: h5py.Group) -> Iterator[Acquisition]:
    """Every readout in order. Fields are matched by name, so padded headers read like packed ones."""
    dataset = group["data"]
    for start in range(0, len(dataset), BLOCK_READOUTS):
        try:
            block = _unpack(dataset[start : start + BLOCK_READOUTS].ravel())
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{group.file.filename!r} is damaged at or after readout {start}. Copy or convert it again."
            ) from None
        yield from block


def _unpack(records: Array) -> list[Acquisition]:
    heads = np.zeros(len(records), HEAD_DTYPE)
    _copy_by_name(records["head"], heads)
    return [
        Acquisition.from_flat(head, np.asarray(trajectory, np.float32), np.asarray(data, np.float32))
        for head, trajectory, data in zip(heads, records["traj"], records["data"], strict=True)
    ]


def _copy_by_name(source: Array, target: Array) -> None:
    for name in set(source.dtype.names or ()) & set(target.dtype.names or ()):
        if target.dtype[name].names:
            _copy_by_name(source[name], target[name])
        else:
            target[name] = source[name]


def write_group(group: h5py.Group, xml: bytes, acquisitions: Iterable[Acquisition]) -> None:
    """Fill an empty group with a header and readouts."""
    group.create_dataset("xml", data=[xml], dtype=h5py.string_dtype("ascii"))
    dataset = group.create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(BLOCK_READOUTS,))
    remaining = iter(acquisitions)
    while block := list(islice(remaining, BLOCK_READOUTS)):
        records = np.empty(len(block), acquisition_dtype)
        for index, acquisition in enumerate(block):
            records[index] = (
                acquisition.head,
                np.ascontiguousarray(acquisition.trajectory, np.float32).ravel(),
                np.ascontiguousarray(acquisition.data, np.complex64).ravel().view(np.float32),
            )
        dataset.resize((len(dataset) + len(block),))
        dataset[-len(block) :] = records
