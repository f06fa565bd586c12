"""File replay: a stored scan as the header and readouts that a scanner would send."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.hdf5 import find_scan_group, read_acquisitions, read_xml
from gadgets.mrd.header import Header, parse_header
from nrmc_core.errors import InputError

_CONVERTERS = {
    ".dat": "Siemens raw data. Convert it with siemens_to_ismrmrd",
    ".7": "a GE P-file. Convert it with ge_to_ismrmrd",
    **dict.fromkeys((".raw", ".lab", ".sin"), "Philips raw data. Convert it with philips_to_ismrmrd"),
}


@contextmanager
def open_scan(path: str | os.PathLike[str]) -> Iterator[tuple[Header, Iterator[Acquisition]]]:
    """Open an ISMRMRD HDF5 file read-only. Readouts are read as they are asked for, inside the `with` block."""
    with _open_hdf5(Path(path)) as file:
        try:
            group = find_scan_group(file)
            xml = read_xml(group)
        except (OSError, RuntimeError, KeyError):
            raise _damaged(Path(path)) from None
        yield parse_header(xml), read_acquisitions(group)


def _open_hdf5(path: Path) -> h5py.File:
    try:
        with path.open("rb") as file:
            opening = file.read(8)
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. Give the path of an ISMRMRD file.") from None
    if not h5py.is_hdf5(path):
        raise InputError(f"{str(path)!r} {_what_it_is(path, opening)}.")
    try:
        # Locks fail on read-only and network file systems, and reading needs none.
        return h5py.File(path, "r", locking=False)
    except OSError:
        raise _damaged(path) from None


def _damaged(path: Path) -> InputError:
    return InputError(f"{str(path)!r} is truncated, damaged or still being written. Copy or convert it again.")


def _what_it_is(path: Path, opening: bytes) -> str:
    if not opening:
        return "is empty. Copy or convert it again"
    if opening.startswith(b"yardl"):
        return "is MRD v2. Convert it to ISMRMRD v1 with mrd_to_ismrmrd"
    if path.suffix.lower() in _CONVERTERS:
        return f"is not ISMRMRD, and looks like {_CONVERTERS[path.suffix.lower()]}"
    return "is not an ISMRMRD HDF5 file. Convert the raw data to ISMRMRD v1 first"
