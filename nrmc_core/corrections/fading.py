"""Water's fading over a beat's cones.

The solve's threshold removes part of its pattern, so what is found is up to 40% too small.
"""

from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray
from nrmc_core.corrections import edges
from nrmc_core.data.scan import Scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.timing import Timing, filtered, is_swept
from nrmc_core.options import AUTO
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import MOST_FADING, CorrectionOptions

MOST_BLOCKS, FEWEST_BLOCKS = 60, 10
WORTHWHILE = 0.7
"""Each half of the blocks must cut the other's error to this share."""
NEGLIGIBLE = 0.03


def fading_for(scan: Scan, options: CorrectionOptions) -> Correction | None:
    if options.fading == AUTO:
        return Fading(None) if options.searches and not scan.continuous else None
    return Fading(options.fading) if options.fading else None


@dataclass(frozen=True)
class Fading(Correction):
    given: float | None

    def correct_image(self, image: ComplexArray, timing: Timing, journal: Journal) -> ComplexArray:
        if self.given is None and not is_swept(timing):
            return image
        fading = self.given or _found(*timing.coarsened(image, edges.VOXEL_MM))
        journal.infer("fading", round(fading, 3))
        return filtered(image, 1 / (1 - fading / 2 * timing.order)) if fading else image


def _found(image: ComplexArray, timing: Timing) -> float:
    values = -2 * edges.slopes(image, timing, MOST_BLOCKS).values
    if len(values) < FEWEST_BLOCKS:
        return 0.0
    first, second, fading = values[::2], values[1::2], float(np.median(values))
    held_out = np.concatenate([first - np.median(second), second - np.median(first)])
    borne_out = np.median(abs(held_out)) < WORTHWHILE * np.median(abs(values))
    return fading if borne_out and NEGLIGIBLE < abs(fading) < MOST_FADING else 0.0
