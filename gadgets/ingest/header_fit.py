"""Warn when the header seems to describe another scan than the readouts do, as a placeholder protocol's does.

A normalised trajectory fits any matrix, so a wrong header would otherwise give an image of the wrong size in silence.
"""

from collections.abc import Iterator

import numpy as np

from gadgets.ingest.grids import GRID_REMEDY
from gadgets.mrd.header import Encoding, Header, has_fractional_matrix
from nrmc_core.data.scan import Readouts
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import GridOptions

_USUAL_FOV_MM = 25.0, 1500.0
"""The plausible range of the widest field of view.

It is a judgement, meant to admit small samples and oversampled whole bodies, and to catch a header in another unit.
"""
_LEAST_FOV_WITH_INAV_MM = 80.0
"""A scan with iNAVs shows a chest, so a smaller number suggests centimetres, of which no bore has 80."""
_LEAST_ENCODED_OVER_RECON_VOXEL = 0.8
"""An encoded voxel under this fraction of the recon voxel is suspect, as images are seldom made coarser than acquired.

It is a judgement, between 1 and the 0.5 of a matrix that counts the samples of a twofold oversampled readout.
"""
_LONGEST_STEP_CYCLES = 1.5
"""The longest plausible step between samples, in cycles per field of view. Nyquist allows 1; the rest is a margin."""


def check_header_fit(
    header: Header,
    space: int,
    encoding: Encoding,
    first: Readouts,
    *,
    has_inav: bool,
    unit_shows_voxel: bool,
    options: GridOptions,
    journal: Journal,
) -> None:
    """Warn of every sign that the header does not suit the readouts.

    `first` is the first imaging block, and `space` the number of its encoding space. `unit_shows_voxel` says that the
    trajectory came in a physical unit such as 1/m, so that its fit has already confirmed the header's voxel size.
    """
    if encoding.fov_was_in_metres:
        journal.warn(
            Code.FOV_IN_METRES, "The header's field of view (FOV) is under 1 mm, so it is taken to be in metres."
        )
    if header.coils and header.coils != len(first.data):
        journal.warn(
            Code.HEADER_COILS,
            f"The header's receiverChannels is {header.coils}. The readouts have {len(first.data)}, which are used.",
        )
    doubts = [] if options.fov_mm else list(_size_doubts(encoding, has_inav))
    doubts += _sampling_doubts(encoding, first, trusted=unit_shows_voxel or bool(options.matrix))
    if not options.matrix and has_fractional_matrix(header, space):
        doubts.append("its matrixSize is not whole, and was rounded")
    if encoding.recon.shape[0] == 1 < encoding.encoded.shape[0] and not options.recon_matrix:
        doubts.append("its recon space has one slice, and the scan has more")
    if doubts:
        journal.warn(
            Code.HEADER_MISFIT,
            f"The header may not suit the readouts: {'; '.join(doubts)}. If its matrix or field of view is not the "
            f"sequence's, the image has the wrong size or shape. Give them with {GRID_REMEDY}.",
        )


def _size_doubts(encoding: Encoding, has_inav: bool) -> Iterator[str]:
    widest_mm = max(encoding.encoded.fov_mm)
    if not (_LEAST_FOV_WITH_INAV_MM if has_inav else _USUAL_FOV_MM[0]) <= widest_mm <= _USUAL_FOV_MM[1]:
        yield f"a field of view of {widest_mm:.4g} mm suggests another unit"


def _sampling_doubts(encoding: Encoding, first: Readouts, trusted: bool) -> Iterator[str]:
    """Yield a clause for each conflict of the first readouts with the header. A `trusted` matrix skips two tests."""
    some = first.lengths[:64]
    cycles = first.trajectory_per_mm[: some.sum()] * encoding.encoded.fov_mm
    steps = np.delete(np.diff(cycles, axis=0), np.cumsum(some)[:-1] - 1, axis=0)
    if encoding.trajectory == "cartesian" and not trusted and (abs(steps[:, :2]) > 0.01).any(axis=1).mean() > 0.25:
        yield "it says cartesian, as a placeholder protocol does, and the readouts are not"
    encoded = np.minimum(encoding.encoded.shape, encoding.recon.shape) > 1
    if (
        not trusted
        and (encoding.encoded.voxel_mm < _LEAST_ENCODED_OVER_RECON_VOXEL * encoding.recon.voxel_mm)[encoded].any()
    ):
        yield "its encoded voxels are finer than its recon voxels, as if the matrix counted samples or readouts"
    if (step := np.median(np.linalg.norm(steps, axis=1))) > _LONGEST_STEP_CYCLES:
        yield f"by its matrix and field of view, the samples of a readout lie {step:.2g} times too far apart"
