"""Compare a sequence's field of view with the header's, since a console may scale the gradients that it plays."""

import numpy as np

from gadgets.mrd.header import Header
from nrmc_core.data.scan import Grid
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_SAME_MATRIX = 0.05
"""The relative difference between matrices that rounding explains: the sequence's follows from its reach."""
_SAME_LENGTH = 0.01
"""The relative difference between fields of view that rounding explains."""


def played_size(header: Header, planned: Grid, journal: Journal) -> float:
    """The field of view that was played, as a multiple of that of the sequence's `planned` grid.

    A header with another matrix is a placeholder, and says nothing. One with the same matrix is believed if its field
    of view has the sequence's proportions. Otherwise one of the two is wrong, and the image is marked.
    """
    encoded = np.array(planned.shape) > 1
    ratios = [
        np.divide(stated.fov_mm, planned.fov_mm)[encoded]
        for encoding in header.encodings[:1]
        if encoding
        for stated in (encoding.recon, encoding.encoded)
        if np.allclose(stated.shape, planned.shape, rtol=_SAME_MATRIX)
    ]
    if not ratios or any(np.allclose(each, 1, rtol=_SAME_LENGTH) for each in ratios):
        return 1.0
    size = float(ratios[0].mean())
    if not np.allclose(ratios[0], size, rtol=_SAME_LENGTH):
        journal.warn(
            Code.SEQUENCE_MISFIT,
            "The header has the sequence's matrix, but a field of view of other proportions. If the header is right, "
            "the image is distorted. If it is only a placeholder, say so with sequence_match=order.",
        )
        return 1.0
    journal.warn(
        Code.SEQUENCE_RESCALED,
        f"The header has the sequence's matrix, but {size:.3g} times its field of view, and the image has the "
        "header's. If that is only a placeholder, set sequence_match=order.",
    )
    return size
