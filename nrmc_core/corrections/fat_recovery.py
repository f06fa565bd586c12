"""Fat's recovery over a beat's cones. The fat stays in the image, at its mean strength and with its own blur.

Water is real, so the imaginary part is all fat's. That gives the artefact without separating the two.
The solve's threshold removes part of its pattern, so the recovery found for weak fat is up to 80% too small.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.corrections import edges
from nrmc_core.data.scan import Scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.timing import Timing, filtered, is_swept, mirrored
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.sequence.gradients import FAT_PPM
from nrmc_core.settings import MOST_FAT_RECOVERY, CorrectionOptions

USUAL_RESONANCE_HZ = 63.9e6
"""At 1.5 T, for a scan that states none."""
TELLING_RADIANS = 0.3, 2.4
"""Where fat leads water by so much, the imaginary part shows it well."""
LEAST_FAT = 3e-5
"""Of the image's detail. Scans without fat show up to 1e-5, and weak fat in short readouts 7e-5."""
STRONGEST_SHARE = 0.05
HALVES_MM = 20.0
NEGLIGIBLE = 0.2
NOISE = 0.01, 4.0
"""In the imaginary part, relative to fat: at the centre of k-space, and added by the end of the readout."""


def fat_recovery_for(scan: Scan, options: CorrectionOptions) -> Correction | None:
    fat_hz = FAT_PPM / 1e6 * (scan.resonance_hz or USUAL_RESONANCE_HZ)
    if options.fat_recovery == AUTO:
        return FatRecovery(fat_hz, None) if options.searches and not scan.continuous else None
    return FatRecovery(fat_hz, options.fat_recovery) if options.fat_recovery else None


@dataclass(frozen=True)
class FatRecovery(Correction):
    fat_hz: float
    given: float | None

    def correct_image(self, image: ComplexArray, timing: Timing, journal: Journal) -> ComplexArray:
        if not (is_swept(timing) and timing.times_s.any()):
            if self.given:
                journal.warn(
                    Code.SETTING_UNUSED, "fat_recovery needs dwell times, and beats that sweep across k-space."
                )
            return image
        coarse, coarse_timing = timing.coarsened(image, edges.VOXEL_MM)
        recovery = self.given or _found(coarse, coarse_timing, self._radians(coarse_timing))
        journal.infer("fat_recovery", round(recovery, 2))
        if not recovery:
            return image
        # The imaginary part is the fat times `seen`, and the artefact is the fat times `growth` and its own turning.
        radians, growth = self._radians(timing), recovery / 4 * (timing.order - mirrored(timing.order))
        sines, cosines = np.sin(radians), np.cos(radians)
        seen, noise = sines - 1j * growth * cosines, NOISE[0] + NOISE[1] * (radians / radians.max()) ** 2
        response = growth * (cosines + 1j * sines) * seen.conj() / (abs(seen) ** 2 + noise)
        return image - filtered(image.imag, response)

    def _radians(self, timing: Timing) -> RealArray:
        """By which fat leads water at each frequency."""
        return -np.pi * self.fat_hz * (timing.times_s + mirrored(timing.times_s)) + 1e-6


def _found(image: ComplexArray, timing: Timing, radians: RealArray) -> float:
    """From the trace that the recovery leaves in the real part; 0 without fat, or unless two halves both show it."""
    low, high = TELLING_RADIANS
    band = np.sin(np.pi * np.clip((radians - low) / (high - low), 0, 1))
    if _fat_share(image, band, radians) < LEAST_FAT:
        return 0.0
    real, odd = filtered(image.real, band).real, filtered(image.imag, 0.5j * band * timing.order).real
    even = filtered(image.imag, band / np.tan(radians.clip(low))).real
    strength, water = ndimage.uniform_filter(odd**2, 5), ndimage.uniform_filter(real**2, 3)
    strongest = strength > np.quantile(strength, 1 - STRONGEST_SHARE)
    first = sum(np.ix_(*(axis // HALVES_MM for axis in timing.grid.axes_mm()))) % 2 == 0

    def fitted(voxels: Mask) -> float:
        roots = 1 / np.sqrt(water[voxels] + 0.1 * np.median(water[strongest]) + 1e-30)
        design, target, trust = np.column_stack([odd[voxels], even[voxels]]) * roots[:, None], real[voxels] * roots, 1
        for _ in range(8):
            found = np.linalg.lstsq((design.T * trust).T, target * trust, rcond=None)[0]
            left = abs(target - design @ found)
            trust = 1 / np.hypot(1, left / (np.median(left) + 1e-30))
        return float(found[0])

    if not ((strongest & first).any() and (strongest & ~first).any()):
        return 0.0
    least, most = sorted(fitted(strongest & half) for half in (first, ~first))
    # Each half then predicts the other better than no recovery does.
    return min((least + most) / 2, MOST_FAT_RECOVERY) if least > max(most / 2, NEGLIGIBLE) else 0.0


def _fat_share(image: ComplexArray, band: RealArray, radians: RealArray) -> float:
    """Of the energy within the `band`: what has one phase at fat's frequency, and not at water's."""

    def incoherent(detail: ComplexArray) -> RealArray:
        energies: RealArray = ndimage.uniform_filter(abs(detail) ** 2, 5)
        return energies - abs(ndimage.uniform_filter(detail**2, 5))

    as_water, as_fat = (filtered(image, band * each) for each in (1, np.exp(-1j * radians)))
    excess = (incoherent(as_water) - 1.5 * incoherent(as_fat)).clip(0)
    return float(excess.sum() / (np.sum(abs(as_water) ** 2) or 1))
