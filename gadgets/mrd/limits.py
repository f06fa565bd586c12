"""How much a peer may ask of us. Each limit is checked before the memory that it guards is allocated."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from nrmc_core.errors import InputError

if TYPE_CHECKING:  # The command line shows these limits, and must start without NumPy.
    from gadgets.mrd.header import Header


@dataclass(frozen=True)
class Limits:
    text_bytes: int = 4 * 2**20
    """One config, header or text message."""
    message_bytes: int = 256 * 2**20
    scan_bytes: float = 32e9
    """All messages of one connection."""
    coils: int = 256
    matrix: int = 1024
    """Along one axis."""
    voxels: int = 512**3
    connections: int = 16
    silence_s: float = 300.0
    """How long a peer may send nothing, or take nothing. A scanner may wait minutes for its operator."""

    def check_header(self, header: "Header") -> None:
        """Raises InputError if reconstructing for this header would pass a limit."""
        if (header.coils or 0) > self.coils:
            raise InputError(f"The header states {header.coils} coils, over the limit of {self.coils}.")
        for encoding in header.encodings:
            encoded, recon = encoding.encoded, encoding.recon
            self._check_matrix("encoded matrix", encoded.shape)
            self._check_matrix("recon matrix", recon.shape)
            # The image passes through this size before it is cropped. Single slices are not resampled.
            axes = zip(encoded.shape, encoded.fov_mm, recon.shape, recon.fov_mm, strict=True)
            resampled = tuple(1 if n == m == 1 else max(m * wide / narrow, 1) for n, wide, m, narrow in axes)
            self._check_matrix("encoded field of view, in recon voxels,", resampled)

    def _check_matrix(self, what: str, shape: tuple[float, ...]) -> None:
        if max(shape) > self.matrix or math.prod(shape) > self.voxels:
            raise InputError(
                f"The header's {what} is {' x '.join(f'{n:.6g}' for n in reversed(shape))}, over the limit of "
                f"{self.matrix} along an axis or {self.voxels} voxels in all."
            )
