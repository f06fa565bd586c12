"""Open a stored scan, in an HDF5 or a stream file, as the header and readouts that a scanner would send."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import h5py

from gadgets.mrd.acquisition import Acquisition, CutOff
from gadgets.mrd.foreign import MRD_V2, MRD_V2_MAGIC, by_file_name
from gadgets.mrd.hdf5 import read_acquisitions, read_waveforms
from gadgets.mrd.header import Header
from gadgets.mrd.limits import LIMITS, LimitError
from gadgets.mrd.noise_scan import NoiseScan
from gadgets.mrd.wire import Kind, WireError, read_messages
from gadgets.transports.hdf5_groups import find_noise, find_scan
from gadgets.transports.noise_store import NoiseStore
from gadgets.transports.stream import CONFIG_KINDS, ScanStream
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, SilentJournal
from nrmc_core.settings import InputOptions, NoiseOptions, Settings

STANDARD_INPUT = Path("-")

_STREAM_OPENINGS = tuple(kind.to_bytes(2, "little") for kind in (*CONFIG_KINDS, Kind.HEADER, Kind.TEXT))
"""The first two bytes of a stream file: the ID of a config, header or text message."""


@contextmanager
def open_scan(
    path: str | os.PathLike[str], options: InputOptions | None = None, journal: Journal | None = None
) -> Iterator[tuple[Header, Iterator[Acquisition]]]:
    """Open an ISMRMRD HDF5 or stream file read-only, and give its header and readouts. `-` is standard input.

    The readouts are read on demand, so use them inside the `with` block. A stream that was cut off raises CutOff after
    its last whole readout. The header carries the waveforms, and any noise that was found in another measurement.
    """
    path, options, journal = Path(path), options or InputOptions(), journal or Journal()
    if _is_stream(path):
        with _opened_stream(path, journal) as (stream, header):
            header = NoiseStore(path.parent).attach(header)
            if _is_pipe(path) and _sets_something(stream):
                journal.warn(
                    Code.STORED_SETTINGS_IGNORED, "Settings that come down a pipe are not used. Give them as flags."
                )
            yield with_noise_file(header, options, journal), _readouts_within_limits(stream)
        return
    with _open_hdf5(path) as file:
        with _reporting_damage(path):
            group, header = find_scan(file, options.hdf5_group, journal)
            acquisitions = read_acquisitions(group)
        header = replace(header, waveforms=read_waveforms(group, journal))
        yield with_noise_file(header, options, journal), acquisitions


def with_noise_file(header: Header, options: NoiseOptions, journal: Journal) -> Header:
    """Return the header with the noise of the setting `noise_file` attached, if that is set. Raises InputError."""
    if not options.noise_file:
        return header
    path = Path(options.noise_file)
    try:
        noise, its_header = _read_noise(path, header)
    except (InputError, CutOff) as error:
        raise (LimitError if isinstance(error, LimitError) else InputError)(f"Cannot use noise_file. {error}") from None
    if noise is None:
        raise InputError(f"noise_file {str(path)!r} has no noise readouts (flag 19). Give the noise measurement.")
    wanted, found = header.dependencies.get("noise"), its_header.measurement_id
    if wanted and found and wanted != found:
        journal.warn(
            Code.NOISE_OF_ANOTHER_SCAN, "noise_file is used, but is not the measurement that the header names."
        )
    return replace(header, other_noise=replace(noise, origin="noise_file", overrides=True))


def stored_settings(path: Path, journal: Journal) -> Settings:
    """Return the settings with which a stream file, such as a spooled scan, was sent.

    Any other file gives the defaults. So does a pipe, which can be read only once, and so do stored settings that are
    not valid, with a warning.
    """
    if _is_pipe(path) or not path.is_file() or not _is_stream(path):
        return Settings()
    with _opened_stream(path, journal) as (stream, _):
        try:
            return stream.read_settings(Settings())
        except InputError as error:  # That may be the very reason why the scan needs recovering.
            journal.warn(Code.STORED_SETTINGS_IGNORED, f"The settings stored with the scan are not used. {error}")
            return Settings()


def sent_settings(path: Path, base: Settings, journal: Journal) -> Settings:
    """Return `base` with the changes that a stream file asks for. Raises InputError if they are not valid."""
    with _opened_stream(path, journal) as (stream, _):
        return stream.read_settings(base)


@contextmanager
def _opened_stream(path: Path, journal: Journal) -> Iterator[tuple[ScanStream, Header]]:
    with _open_bytes(path) as source:
        stream = ScanStream(read_messages(source.read, LIMITS), journal)
        yield stream, _stream_header(stream, path)


def _read_noise(path: Path, scan: Header) -> tuple[NoiseScan | None, Header]:
    """Return the noise that the file holds for the `scan`, or None, and the header of the measurement that has it."""
    if _is_stream(path):
        with _opened_stream(path, SilentJournal()) as (stream, header):
            return NoiseScan.among(_readouts_within_limits(stream), header.coil_names, ""), header
    with _open_hdf5(path) as file, _reporting_damage(path):
        return find_noise(file, scan)


def _readouts_within_limits(stream: ScanStream) -> Iterator[Acquisition]:
    """Yield a stream file's readouts, and raise LimitError in place of CutOff if a limit ended them.

    A live scan that passes a limit gets an image of what came before. A file can be mended, and so is refused.
    """
    try:
        yield from stream.acquisitions()
    except CutOff:
        if isinstance(stream.fault, LimitError):
            raise stream.fault from None
        raise


def _sets_something(stream: ScanStream) -> bool:
    """Whether the stream carries settings that differ from the defaults or are not valid."""
    try:
        return stream.read_settings(Settings()) != Settings()
    except InputError:
        return True


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Turn the many errors that h5py raises for a damaged file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise LimitError(f"What {str(path)!r} declares does not fit in memory.") from None
    except (OSError, RuntimeError, KeyError, ValueError, TypeError):
        raise _damaged(path) from None


def _is_pipe(path: Path) -> bool:
    return path == STANDARD_INPUT or path.is_fifo()


def _is_stream(path: Path) -> bool:
    return _is_pipe(path) or (_opening(path).startswith(_STREAM_OPENINGS) and not h5py.is_hdf5(path))


def _open_bytes(path: Path) -> AbstractContextManager[BinaryIO]:
    try:
        return nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. Give the path of an ISMRMRD file.") from None


def _opening(path: Path) -> bytes:
    with _open_bytes(path) as file:
        return file.read(8)


def _stream_header(stream: ScanStream, path: Path) -> Header:
    """Read a stream file's header. Raises InputError, which says what the file seems to be, if it has none."""
    name = "Standard input" if path == STANDARD_INPUT else repr(str(path))
    try:
        header = stream.read_header()
    except InputError as error:
        # A vendor's file may happen to open with a message id.
        if (foreign := by_file_name(path)) and not (stream.header and b"ismrmrdHeader" in stream.header.body):
            raise InputError(f"{name} {foreign}.") from None
        if not isinstance(error, WireError) or isinstance(error, LimitError):
            raise
        raise InputError(f"{name} is not an MRD stream with a whole header. {error}") from None
    if header is None:
        raise InputError(f"{name} closes without a header, so it holds no scan.")
    return header


def _open_hdf5(path: Path) -> h5py.File:
    if not h5py.is_hdf5(path):
        raise InputError(f"{str(path)!r} {_describe_foreign_file(path, _opening(path))}.")
    try:
        # Locks fail on read-only and network file systems, and reading needs none.
        return h5py.File(path, "r", locking=False)
    except OSError:
        raise _damaged(path) from None


def _damaged(path: Path) -> InputError:
    return InputError(f"{str(path)!r} is truncated, damaged or still being written. Copy or convert it again.")


def _describe_foreign_file(path: Path, opening: bytes) -> str:
    """Return the rest of a sentence about a file that is not HDF5, from its name and its `opening` bytes."""
    if not opening:
        return "is empty. Copy or convert it again"
    if opening.removeprefix(b'{"').startswith(MRD_V2_MAGIC):
        return MRD_V2
    return by_file_name(path) or "is not an ISMRMRD HDF5 or stream file. Convert the raw data to ISMRMRD v1 first"
