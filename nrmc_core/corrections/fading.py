"""Transient decay, or fading: water's signal falls over a beat's readouts, as `1 - fading * order / 2`.

It is found at the image's edges, and undone by the inverse filter. The solve's threshold removes part of its pattern,
so what is found is up to 40% too small.
"""

from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray
from nrmc_core.corrections import edges
from nrmc_core.data.scan import Scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.timing import Timing, filtered, is_swept
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import predicts_better
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import MOST_FADING, CorrectionOptions

MOST_BLOCKS, FEWEST_BLOCKS = 60, 10
"""The blocks whose median is taken. Both are judgements: about so many lie at the heart's edges, and fewer than ten
leave too few to hold out."""
NEGLIGIBLE = 0.03
"""A smaller decay is left. It changes no sample by more than 1.5%."""


def fading_for(scan: Scan, options: CorrectionOptions) -> Correction | None:
    """Return the correction for this scan, or None if it does not apply."""
    if options.fading == AUTO:
        return Fading(None) if options.searches and not scan.continuous else None
    return Fading(options.fading) if options.fading else None


@dataclass(frozen=True)
class Fading(Correction):
    given: float | None
    """The decay over a beat, as a share of the mean signal. None searches for it."""

    def correct_image(self, image: ComplexArray, timing: Timing, journal: Journal) -> ComplexArray:
        if self.given is None and not is_swept(timing):
            return image
        fading = self.given or _estimated_fading(*timing.coarsened(image, edges.VOXEL_MM))
        journal.infer("fading", round(fading, 3))
        return filtered(image, 1 / (1 - fading / 2 * timing.order)) if fading else image


def _estimated_fading(image: ComplexArray, timing: Timing) -> float:
    """Return the median over the blocks, or 0 unless each half of them predicts the other."""
    values = -2 * edges.slopes(image, timing, MOST_BLOCKS).values
    if len(values) < FEWEST_BLOCKS:
        return 0.0
    first, second, fading = values[::2], values[1::2], float(np.median(values))
    held_out = np.concatenate([first - np.median(second), second - np.median(first)])
    is_real = predicts_better(held_out**2, np.concatenate([first, second]) ** 2)
    return fading if is_real and NEGLIGIBLE < abs(fading) < MOST_FADING else 0.0
