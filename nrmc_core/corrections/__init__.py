"""The corrections of a scanner's flaws that every reconstruction gets: a file here, and an entry in `CORRECTIONS`."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray
from nrmc_core.corrections.beat_gains import beat_gains_for
from nrmc_core.corrections.fading import fading_for
from nrmc_core.corrections.fat_recovery import fat_recovery_for
from nrmc_core.corrections.gradient_delays import gradient_delays_for
from nrmc_core.corrections.off_resonance import off_resonance_for
from nrmc_core.corrections.outside_anatomy import outside_anatomy_for
from nrmc_core.data.scan import Grid, Readouts, ScanSetup
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.data import Samples
from nrmc_core.encoding.timing import Timing
from nrmc_core.findings import Findings
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.nonfatal import nonfatal
from nrmc_core.settings import Settings

CORRECTIONS: list[Callable[[ScanSetup, Settings, Findings], Correction | None]] = [
    gradient_delays_for,
    beat_gains_for,
    outside_anatomy_for,
    off_resonance_for,
    fading_for,
    fat_recovery_for,
]
"""In the order in which they act. Each makes the correction for one scan, or None if it does not apply."""


def built_in_corrections(setup: ScanSetup, settings: Settings, findings: Findings) -> list[Correction]:
    made = (make(setup, settings, findings) for make in CORRECTIONS)
    return [_Dispensable(each, findings) for each in made if each is not None]


@dataclass(frozen=True)
class _Dispensable(Correction):
    """Nobody asked for it, so the scan goes on without it if it fails."""

    correction: Correction
    findings: Findings

    def correct_readouts(self, imaging: Mapping[int, Readouts], grid: Grid, journal: Journal) -> Mapping[int, Readouts]:
        # A round must fail with it, or maps of uncorrected readouts would be kept for corrected ones.
        with nonfatal(self._name, journal) if self.findings.scan_has_ended else nullcontext():
            corrected = self.correction.correct_readouts(imaging, grid, journal)
            for beat, part in corrected.items():
                _require_finite(part.data, imaging[beat].data)
            return corrected
        return imaging

    def is_slow(self) -> bool:
        return self.correction.is_slow()

    def wrap(self, sense: LinearOperator, samples: Samples) -> LinearOperator:
        return self.correction.wrap(sense, samples)

    def correct_image(self, image: ComplexArray, timing: Timing, journal: Journal) -> ComplexArray:
        with nonfatal(self._name, journal):
            corrected = self.correction.correct_image(image, timing, journal)
            _require_finite(corrected, image)
            return corrected
        return image

    @property
    def _name(self) -> str:
        return f"The correction {type(self.correction).__name__}"


def _require_finite(corrected: ComplexArray, given: ComplexArray) -> None:
    """The later check, which is for a caller's own corrections, would blame the input and end the run."""
    if corrected is not given and not np.isfinite(corrected).all():
        raise FloatingPointError("it gave NaN or infinity")
