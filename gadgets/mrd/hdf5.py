"""Read and write ISMRMRD HDF5 groups, many readouts at a time: one call per readout is a hundred times slower."""

import io
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype, waveform_dtype

from gadgets.mrd.acquisition import HEAD_DTYPE, Acquisition
from gadgets.mrd.foreign import MRD_V2, by_file_name
from gadgets.mrd.limits import LIMITS, LimitError, require_within
from gadgets.mrd.waveform import WAVEFORM_HEAD_DTYPE, Waveform, WaveformBudget
from nrmc_core.arrays import Array
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_BLOCK_READOUTS = 256
"""The most readouts in one call. It is a judgement: enough that the cost of the call itself no longer matters."""
_BLOCK_BYTES = 2**26
"""Large readouts are read in smaller blocks of about this size, 64 MiB, which bounds the memory."""
_COUNTS = "number_of_samples", "active_channels", "trajectory_dimensions"


def scan_groups(parent: h5py.Group) -> dict[str, h5py.Group]:
    """Return the groups that hold a scan, by name, among `parent` and its children. Raises InputError if none does."""
    require_within(len(parent), LIMITS.groups, f"{parent.file.filename!r} has {{}} groups and data sets")
    file, groups = parent.file, {parent.name: parent} | {name: parent.get(name) for name in parent}
    if scans := {name: group for name, group in groups.items() if holds_scan(group)}:
        return scans
    if any(isinstance(group, h5py.Group) and "$yardl_schema" in group for group in groups.values()):
        raise InputError(f"{file.filename!r} {MRD_V2}.")
    if foreign := by_file_name(Path(file.filename)):
        raise InputError(f"{file.filename!r} {foreign}.")
    raise InputError(
        f"{file.filename!r} is HDF5 but holds no ISMRMRD raw data (a group with `xml` and `data`). "
        "Give the raw data file from the converter, not an image or MATLAB file; name a deeper group with hdf5_group."
    )


def holds_scan(group: object) -> bool:
    """Whether this is a group with an `xml` header and a `data` set of ISMRMRD readouts."""
    if not isinstance(group, h5py.Group):
        return False
    xml, data = group.get("xml"), group.get("data")
    if not (isinstance(xml, h5py.Dataset) and isinstance(data, h5py.Dataset) and xml.size and data.ndim):
        return False
    return {"head", "traj", "data"} <= set(data.dtype.names or ()) and bool(data.dtype["head"].names)


def read_xml(group: h5py.Group) -> bytes:
    """Return the group's XML header as it is stored, after checking its size against the limits."""
    dataset, statement = group["xml"], f"The XML header of {group.file.filename!r} declares {{}} bytes"
    item_bytes = 1 if dataset.dtype.hasobject else dataset.dtype.itemsize
    require_within(max(math.prod(dataset.shape), _text_length(dataset)) * item_bytes, LIMITS.text_bytes, statement)
    require_within(_chunk_bytes(dataset), LIMITS.message_bytes, statement)
    text = dataset[(0,) * dataset.ndim]
    return bytes(text) if isinstance(text, bytes) else str(text).encode()


def _text_length(dataset: h5py.Dataset) -> int:
    """Return the length of a variable-length string without loading it, or 0 if it is not stored contiguously.

    HDF5 would load the whole string to tell its length, so the length is read from the file's own bytes.
    """
    offset = dataset.id.get_offset()
    if offset is None or not dataset.dtype.hasobject or not dataset.id.get_storage_size():
        return 0
    with Path(dataset.file.filename).open("rb") as file:
        file.seek(offset)
        return int.from_bytes(file.read(4), "little")


def _chunk_bytes(dataset: h5py.Dataset) -> int:
    return math.prod(dataset.chunks or ()) * dataset.id.get_type().get_size()


def read_acquisitions(group: h5py.Group) -> Iterator[Acquisition]:
    """Return an iterator over the group's readouts. The sizes that it declares are checked before any is read."""
    dataset, name = group["data"], repr(group.file.filename)
    count, record_bytes = math.prod(dataset.shape), dataset.id.get_type().get_size()
    require_within(count, LIMITS.readouts, f"{name} declares {{}} readouts")
    require_within(count * record_bytes, LIMITS.scan_bytes, f"{name} declares {{}} bytes of readouts")
    piece_bytes = max(_chunk_bytes(dataset), math.prod(dataset.shape[1:]) * record_bytes)
    require_within(piece_bytes, LIMITS.message_bytes, f"{name} stores its readouts in pieces of {{}} bytes")
    if count and not dataset.id.get_storage_size() and not dataset.is_virtual:
        raise InputError(f"{name} declares {count} readouts, and holds none. Copy or convert it again.")
    if count > LIMITS.unwritten_readouts and dataset.chunks:
        unwritten = count - dataset.id.get_num_chunks() * math.prod(dataset.chunks)
        require_within(unwritten, LIMITS.unwritten_readouts, f"{name} declares {{}} readouts that it does not hold")
    return _read_in_blocks(dataset, name, piece_bytes if dataset.ndim > 1 else record_bytes)


def _read_in_blocks(dataset: h5py.Dataset, name: str, largest_bytes: int) -> Iterator[Acquisition]:
    """Yield the readouts, from blocks whose size follows the largest readout so far.

    HDF5 cannot read a readout's header without its samples, so a block's size is not known in advance.
    """
    start, total_bytes = 0, 0
    while start < len(dataset):
        stop = start + max(min(start, _BLOCK_READOUTS, _BLOCK_BYTES // largest_bytes), 1)
        try:
            records = dataset[start:stop].ravel()
            sizes = [_checked_bytes(record, name, start + index) for index, record in enumerate(records)]
            block = _unpack(records)
        except InputError:
            raise
        except MemoryError:
            raise LimitError(f"The readouts that {name} declares, from {start} on, do not fit in memory.") from None
        except (OSError, ValueError, TypeError, RuntimeError):
            raise InputError(f"{name} is damaged at or after readout {start}. Copy or convert it again.") from None
        start, total_bytes, largest_bytes = stop, total_bytes + sum(sizes), max([largest_bytes, *sizes])
        require_within(total_bytes, LIMITS.scan_bytes, f"{name} holds {{}} bytes of readouts or more")
        yield from block


def _checked_bytes(record: np.void, name: str, index: int) -> int:
    """Return a readout's size in bytes. Raises InputError if that is over the limit, or is not what its header says."""
    head, held = record["head"], (np.size(record["data"]), np.size(record["traj"]))
    samples, coils, columns = (int(head[count]) if count in head.dtype.fields else 0 for count in _COUNTS)
    size = LIMITS.check_readout(samples, coils, columns)
    if held != (2 * samples * coils, samples * columns):
        raise InputError(
            f"In {name}, readout {index} states number_of_samples {samples}, active_channels {coils} and "
            f"trajectory_dimensions {columns}, but holds {held[0] // 2} complex samples and {held[1]} trajectory "
            "values. Have the program that wrote the file set those fields."
        )
    return size


def _unpack(records: Array) -> list[Acquisition]:
    """Turn HDF5 records into readouts. Fields are matched by name, so padded headers are read like packed ones."""
    heads = np.zeros(len(records), HEAD_DTYPE)
    _copy_by_name(records["head"], heads)
    return [
        Acquisition.from_flat(head, np.asarray(trajectory, np.float32), np.asarray(data, np.float32))
        for head, trajectory, data in zip(heads, records["traj"], records["data"], strict=True)
    ]


def read_waveforms(group: h5py.Group, journal: Journal) -> Iterator[Waveform]:
    """Yield the group's waveforms in their stored order. Damaged ones are left out with a warning."""
    budget, damaged = WaveformBudget(journal), 0
    try:
        for head, data in _waveform_records(group["waveforms"]) if "waveforms" in group else ():
            is_intact = data.dtype.kind in "iu" and data.size == int(head["channels"]) * int(head["number_of_samples"])
            waveform = Waveform.from_flat(head, data.astype(np.uint32)) if is_intact else Waveform(head, data)
            if not budget.admits(waveform):
                break
            damaged += not is_intact
            if is_intact:
                yield waveform
    except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError, MemoryError, LimitError):
        journal.warn(
            Code.WAVEFORMS_DAMAGED, "The file's waveforms are damaged, and are read only as far as they can be."
        )
    if damaged:
        journal.warn(
            Code.WAVEFORMS_DAMAGED, f"{damaged} waveforms do not hold what their heads state, and are left out."
        )


def _waveform_records(dataset: h5py.Dataset) -> Iterator[tuple[np.void, Array]]:
    record_bytes = dataset.id.get_type().get_size() * math.prod(dataset.shape[1:])
    require_within(max(_chunk_bytes(dataset), _BLOCK_READOUTS * record_bytes), LIMITS.message_bytes, "{} bytes")
    for start in range(0, len(dataset), _BLOCK_READOUTS):
        records = dataset[start : start + _BLOCK_READOUTS].ravel()
        heads = np.zeros(len(records), WAVEFORM_HEAD_DTYPE)
        _copy_by_name(records["head"], heads)
        yield from zip(heads, map(np.asarray, records["data"]), strict=True)


def _copy_by_name(source: Array, target: Array) -> None:
    for name in set(source.dtype.names or ()) & set(target.dtype.names or ()):
        if target.dtype[name].names:
            _copy_by_name(source[name], target[name])
        else:
            target[name] = source[name]


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[io.BytesIO]:
    """Give a buffer for HDF5 to write in, and then save it to `path`. HDF5 itself crashes if the disk fills up."""
    memory = io.BytesIO()
    yield memory
    Path(path).write_bytes(memory.getbuffer())


def write_group(group: h5py.Group, xml: bytes, acquisitions: Iterable[Acquisition]) -> None:
    """Fill an empty group with a header and readouts."""
    group.create_dataset("xml", data=[xml], dtype=h5py.string_dtype("ascii"))
    dataset = group.create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_BLOCK_READOUTS,))
    remaining = iter(acquisitions)
    while block := list(islice(remaining, _BLOCK_READOUTS)):
        records = np.empty(len(block), acquisition_dtype)
        for index, acquisition in enumerate(block):
            records[index] = (
                acquisition.head,
                np.ascontiguousarray(acquisition.trajectory, np.float32).ravel(),
                np.ascontiguousarray(acquisition.data, np.complex64).ravel().view(np.float32),
            )
        dataset.resize((len(dataset) + len(block),))
        dataset[-len(block) :] = records


def write_waveforms(group: h5py.Group, waveforms: Sequence[Waveform]) -> None:
    """Store the waveforms in a group that has none yet."""
    if not waveforms:
        return
    records = np.empty(len(waveforms), waveform_dtype)
    for index, waveform in enumerate(waveforms):
        records[index] = waveform.head, np.ascontiguousarray(waveform.data, np.uint32).ravel()
    group.create_dataset("waveforms", data=records, maxshape=(None,))
