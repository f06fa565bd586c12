"""The limits on what a file or a network peer may ask for. Each is checked before the memory is allocated.

The values are judgements that lie well above real scans, except that of `samples`, which is the most that MRD's 16-bit
field holds. This module imports nothing heavy, since the command line shows some of the limits in its help.
"""

import math
from dataclasses import dataclass

from nrmc_core.errors import InputError


class LimitError(InputError):
    """The input passes a limit. Nothing more of it is read, not even to describe it."""


@dataclass(frozen=True)
class Limits:
    """Each field's docstring is its row in the manual."""

    readouts: int = 2_000_000
    """Readouts in a scan"""
    unwritten_readouts: int = 50_000
    """Those that an HDF5 file declares but does not store"""
    samples: int = 2**16 - 1
    """Samples in a readout"""
    coils: int = 256
    """Coils"""
    message_bytes: int = 256 * 2**20
    """One readout, other message or HDF5 chunk"""
    scan_bytes: float = 32e9
    """A scan on a connection"""
    matrix: int = 4096
    """A matrix, along one axis"""
    voxels: int = 512**3
    """Its voxels"""
    text_bytes: int = 4 * 2**20
    """A header, config or text message"""
    settings_file_bytes: int = 2**20
    """A settings file"""
    xml_depth: int = 64
    """XML levels"""
    xml_elements: int = 100_000
    """XML elements"""
    groups: int = 1024
    """HDF5 groups and data sets, side by side"""
    array_file_bytes: int = 8 * 2**30
    """A trajectory, response or field map file, unpacked"""
    packing: int = 20
    """That, as a multiple of its size on disk"""
    packed_array_bytes: int = 256 * 2**20
    """Unpacked size for which any multiple is allowed"""
    sequence_bytes: int = 256 * 2**20
    """A Pulseq file"""
    sequence_blocks: int = 5_000_000
    """Its blocks"""
    shape_samples: int = 50_000_000
    """Its shapes' samples, unpacked"""
    waveform_bytes: int = 256 * 2**20
    """Waveforms held at once; more only warn"""
    table_bytes: int = 128 * 2**20
    """A breathing file"""
    table_cells: int = 10_000_000
    """Its cells"""
    table_columns: int = 1024
    """Its columns"""
    connections: int = 16
    """Connections, queued scans included"""
    silence_s: float = 300.0  # A scanner may wait minutes for its operator.
    """Seconds for which a peer may send or take nothing"""

    def check_readout(self, samples: int, coils: int, columns: int) -> int:
        """Return the bytes of a readout's trajectory and data. Raises LimitError if it is too large."""
        require_within(samples, self.samples, "A readout has {} samples")
        require_within(coils, self.coils, "A readout has {} coils")
        size = samples * (4 * columns + 8 * coils)
        require_within(size, self.message_bytes, "A readout claims {} bytes")
        return size

    def check_matrix(self, what: str, shape: tuple[float, ...]) -> None:
        """Raise LimitError, with a message that begins with `what`, if a matrix is too large."""
        if max(shape) > self.matrix or math.prod(shape) > self.voxels:
            raise LimitError(
                f"{what} is {' x '.join(f'{n:.6g}' for n in reversed(shape))}, over the limit of "
                f"{self.matrix} along an axis or {self.voxels} voxels in all."
            )

    def check_arrays(self, what: str, unpacked_bytes: int, file_bytes: int) -> None:
        """Raise LimitError if a file's arrays are too large once unpacked, or implausibly so for the file's size."""
        most = min(self.array_file_bytes, max(self.packed_array_bytes, self.packing * file_bytes))
        if unpacked_bytes > most:
            raise LimitError(
                f"{what} declares {unpacked_bytes} bytes of arrays, over the limit of {most} for a file of its size."
            )


LIMITS = Limits(scan_bytes=256e9)
"""The limits for a file, which may hold a larger scan than a connection may. A server has its own `Limits`."""


def require_within(value: float, limit: float, statement: str) -> None:
    """Raise LimitError if `value` is over `limit`. It fills the last {} of `statement`: "A readout has {} coils"."""
    if value > limit:
        opening, _, unit = statement.rpartition("{}")
        raise LimitError(f"{opening}{value}{unit}, over the limit of {limit:.0f}.")
