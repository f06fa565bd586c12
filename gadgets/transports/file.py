"""A stored scan, as the header and readouts that a scanner would send."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

import h5py

from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.foreign import MRD_V2, MRD_V2_MAGIC, by_file_name
from gadgets.mrd.hdf5 import find_scan_group, read_acquisitions, read_xml
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.limits import Limits
from gadgets.mrd.stream import CONFIG_KINDS, ScanStream
from gadgets.mrd.wire import Kind, WireError, read_messages
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.settings import Settings

STANDARD_INPUT = Path("-")

_STREAM_OPENINGS = tuple(kind.to_bytes(2, "little") for kind in (*CONFIG_KINDS, Kind.HEADER, Kind.TEXT))
_FILE_LIMITS = Limits(scan_bytes=math.inf)
"""A file may be of any length, but a damaged one must not make us allocate whatever it claims."""


@contextmanager
def open_scan(path: str | os.PathLike[str]) -> Iterator[tuple[Header, Iterator[Acquisition]]]:
    """Open an ISMRMRD HDF5 or stream file read-only; `-` is a stream on standard input.

    Readouts are read as they are asked for, inside the `with` block. A stream that is cut off raises CutOff after
    its last whole readout.
    """
    path = Path(path)
    if _is_stream(path):
        with _open_bytes(path) as source:
            stream = ScanStream(read_messages(source.read, _FILE_LIMITS))
            yield _stream_header(stream, path), stream.acquisitions()
        return
    with _open_hdf5(path) as file:
        try:
            group = find_scan_group(file)
            xml = read_xml(group)
        except (OSError, RuntimeError, KeyError):
            raise _damaged(path) from None
        yield parse_header(xml), read_acquisitions(group)


def stored_settings(path: Path, journal: Journal) -> Settings:
    """The settings that a stream file, such as a spooled scan, was sent with; the defaults for any other scan.

    A pipe can be read only once, so its settings are not looked at.
    """
    if path == STANDARD_INPUT or not path.is_file() or not _is_stream(path):
        return Settings()
    with _open_bytes(path) as source:
        stream = ScanStream(read_messages(source.read, _FILE_LIMITS))
        _stream_header(stream, path)
        try:
            return stream.read_settings(Settings())
        except InputError as error:  # That may be the very reason why the scan needs recovering.
            journal.warn("stored_settings_ignored", f"The settings stored with the scan are not used. {error}")
            return Settings()


def _is_stream(path: Path) -> bool:
    if path == STANDARD_INPUT or path.is_fifo():
        return True
    return _opening(path).startswith(_STREAM_OPENINGS) and not h5py.is_hdf5(path)


def _open_bytes(path: Path) -> AbstractContextManager[BinaryIO]:
    try:
        return nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. Give the path of an ISMRMRD file.") from None


def _opening(path: Path) -> bytes:
    with _open_bytes(path) as file:
        return file.read(8)


def _stream_header(stream: ScanStream, path: Path) -> Header:
    name = "Standard input" if path == STANDARD_INPUT else repr(str(path))
    try:
        header = stream.read_header()
    except InputError as error:
        # A vendor's file may happen to open with a message id.
        if (foreign := by_file_name(path)) and not (stream.header and b"ismrmrdHeader" in stream.header.body):
            raise InputError(f"{name} {foreign}.") from None
        if not isinstance(error, WireError):
            raise
        raise InputError(f"{name} is not an MRD stream with a whole header. {error}") from None
    if header is None:
        raise InputError(f"{name} closes without a header, so it holds no scan.")
    return header


def _open_hdf5(path: Path) -> h5py.File:
    if not h5py.is_hdf5(path):
        raise InputError(f"{str(path)!r} {_what_it_is(path, _opening(path))}.")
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
    if opening.removeprefix(b'{"').startswith(MRD_V2_MAGIC):
        return MRD_V2
    return by_file_name(path) or "is not an ISMRMRD HDF5 or stream file. Convert the raw data to ISMRMRD v1 first"
