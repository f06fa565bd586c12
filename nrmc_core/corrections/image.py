"""The imperfections that are alike in every beat. They act as filters on the solved image, and are removed from it."""

import numpy as np

from nrmc_core.arrays import ComplexArray
from nrmc_core.corrections.fading import fading_for
from nrmc_core.corrections.fat_recovery import fat_recovery_for
from nrmc_core.corrections.off_resonance import off_resonance_for
from nrmc_core.data.scan import Scan
from nrmc_core.data.validation import checked_image
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.timing import Timing
from nrmc_core.runtime.journal import Journal, nonfatal
from nrmc_core.runtime.run import Run

IMAGE_CORRECTIONS = off_resonance_for, fading_for, fat_recovery_for
"""In the order in which they act. Each makes the correction for one scan, or None if it does not apply."""


def corrected_image(image: ComplexArray, data: ImagingData, scan: Scan, run: Run, journal: Journal) -> ComplexArray:
    """The `image` [slice, phase, read] of these `data`, after the built-in corrections and then the caller's own.

    A built-in correction that fails is left out with a warning. What is found goes to `journal`.
    """
    built_in = [correction for make in IMAGE_CORRECTIONS if (correction := make(scan, run.settings))]
    if not (built_in or run.given.corrections):
        return image
    with run.stage("image corrections"):
        timing = Timing.of(data)
        for correction in built_in:
            with nonfatal(f"The correction {type(correction).__name__}", journal):
                corrected = correction.correct_image(image, timing, journal)
                if corrected is not image and not np.isfinite(corrected).all():
                    raise FloatingPointError("it gave NaN or infinity")
                image = np.asarray(corrected, np.complex64)
        for correction in run.given.corrections:
            image = checked_image(correction.correct_image(image, timing, journal), image, type(correction).__name__)
    return image
