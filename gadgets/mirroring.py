"""Check the signs of the axes against the breathing: as the chest wall moves out, the organs sink.

Left and right are never judged, since some hearts lie on the right.
"""

import numpy as np

from gadgets.ingest.axes import are_stated
from gadgets.messages import ScanStart
from nrmc_core.data.result import Breathing
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import AxisOptions

LEAST_COSINE = 0.7
"""A direction counts as one of the patient's within 45 degrees of it, and so never as two."""


def signs_of_mirroring(start: ScanStart, breathing: Breathing | None, sign: int = 1) -> list[str]:
    """What is wrong with the breathing in the image, or with a `sign` of -1 in the image with every axis reversed.

    Only a subject who lies on the back is judged from front to back. Otherwise it may be the back that lifts.
    """
    if breathing is None or breathing.chest_wall is None:
        return []
    to_patient, deepest = sign * start.placement.axes.T, breathing.bins == breathing.bins.max()
    _, _, rising = to_patient @ (inhaled_mm := breathing.shifts_mm[deepest].mean(axis=0))
    _, backward, _ = to_patient @ breathing.chest_wall
    signs = {
        "the organs rise as the chest widens": rising > LEAST_COSINE * np.linalg.norm(inhaled_mm) > 0,
        "it is the back that lifts": start.lies_supine and backward > LEAST_COSINE,
    }
    return [words for words, is_seen in signs.items() if is_seen]


def warn_if_mirrored(start: ScanStart, breathing: Breathing | None, options: AxisOptions, journal: Journal) -> None:
    if not (found := signs_of_mirroring(start, breathing)):
        return
    remedy = "Check the axes on a phantom, and state them with reverse_kspace or trajectory_columns."
    if are_stated(options):
        remedy = "The axes are as reverse_kspace and trajectory_columns state them: check those."
    journal.warn(Code.MIRRORED, f"In this image {' and '.join(found)}, so it seems to be mirrored. {remedy}")
