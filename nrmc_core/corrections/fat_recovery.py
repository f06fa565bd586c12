"""Fat's recovery over a beat's cones. The fat stays in the image, at its mean strength and with its own blur.

Water is real, so the imaginary part is all fat's. That gives the artefact without separating the two.
The solve's threshold removes part of its pattern, so the recovery found for weak fat is up to 80% too small.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.corrections import edges
from nrmc_core.data.scan import Scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.timing import Timing, filtered, is_swept, mirrored
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import predicts_better
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.sequence.gradients import FAT_PPM
from nrmc_core.settings import MOST_FAT_RECOVERY, CorrectionOptions
from nrmc_core.solvers.robust import cauchy_regression

USUAL_RESONANCE_HZ = 63.9e6
"""The proton frequency at 1.5 T, for a scan that states none."""
USABLE_RADIANS = 0.3, 2.4
"""The range of fat's phase against water's in which the imaginary part shows it well: its sine is at least 0.3."""
LEAST_FAT = 3e-5
"""The least share of the image's detail that must be fat. Simulated scans without fat show up to 1e-5, and weak fat in
short readouts 7e-5."""
CLEARLY_MORE = 3.0
"""Fat is taken to lie on the other side of water if its share there is larger by this factor. Conjugated simulations
give over 10, while scans in which other flaws blur the evidence give about 1."""
STRONGEST_SHARE = 0.05
"""The share of the voxels, those with the most fat, that are fitted. It is a judgement."""
CUBE_MM = 10.0
"""The side of the chequerboard's cubes for cross-validation. In simulated scans, a sweep in a direction that was not
played is then corrected in 4% of trials, and in 19% with 5 mm. With 20 mm, the usual fat at 1.5 T is missed."""
NEGLIGIBLE = 0.2
"""A smaller recovery is left. It is a judgement: the artefact is then under a tenth of the fat."""
NOISE = 0.01, 4.0
"""The Wiener filter's noise in the imaginary part, relative to fat: at the centre of k-space, and added by the end of
the readout, where other off-resonance shows too. Both are judgements."""


def fat_recovery_for(scan: Scan, options: CorrectionOptions) -> Correction | None:
    """Return the correction for this scan, or None if it does not apply."""
    fat_hz = FAT_PPM / 1e6 * (scan.resonance_hz or USUAL_RESONANCE_HZ)
    if options.fat_recovery == AUTO:
        return FatRecovery(fat_hz, None) if options.searches and not scan.continuous else None
    return FatRecovery(fat_hz, options.fat_recovery) if options.fat_recovery else None


@dataclass(frozen=True)
class FatRecovery(Correction):
    fat_hz: float
    given: float | None
    """The growth of fat's signal over a beat, relative to its mean. None searches for it."""

    def correct_image(self, image: ComplexArray, timing: Timing, journal: Journal) -> ComplexArray:
        if not (is_swept(timing) and timing.times_s.any()):
            if self.given:
                journal.warn(
                    Code.SETTING_UNUSED, "fat_recovery needs dwell times, and beats that sweep across k-space."
                )
            return image
        coarse, coarse_timing = timing.coarsened(image, edges.VOXEL_MM)
        # Some makers' data are conjugated, which puts fat on the other side of water.
        coarse_radians = self._radians(coarse_timing)
        usual, opposite = (_fat_share(each, coarse_radians) for each in (coarse, coarse.conj()))
        side = -1 if opposite > max(CLEARLY_MORE * usual, LEAST_FAT) else 1
        has_fat = side < 0 or usual >= LEAST_FAT
        recovery = self.given or (_estimated_recovery(coarse, coarse_timing, coarse_radians) if has_fat else 0.0)
        journal.infer("fat_recovery", round(recovery, 2))
        if not recovery:
            return image
        # The imaginary part is the fat times `seen`, and the artefact is the fat times `growth` and its own turning.
        radians, growth = self._radians(timing), recovery / 4 * (timing.order - mirrored(timing.order))
        sines, cosines = side * np.sin(radians), np.cos(radians)
        seen, noise = sines - 1j * growth * cosines, NOISE[0] + NOISE[1] * (radians / radians.max()) ** 2
        response = growth * (cosines + 1j * sines) * seen.conj() / (abs(seen) ** 2 + noise)
        return image - filtered(image.imag, response)

    def _radians(self, timing: Timing) -> RealArray:
        """Return the phase by which fat leads water at each spatial frequency."""
        return -np.pi * self.fat_hz * (timing.times_s + mirrored(timing.times_s)) + 1e-6


def _usable_band(radians: RealArray) -> RealArray:
    low, high = USABLE_RADIANS
    return np.sin(np.pi * np.clip((radians - low) / (high - low), 0, 1))


def _estimated_recovery(image: ComplexArray, timing: Timing, radians: RealArray) -> float:
    """Estimate the recovery from the trace that it leaves in the real part."""
    band = _usable_band(radians)
    real, odd = filtered(image.real, band).real, filtered(image.imag, 0.5j * band * timing.order).real
    even = filtered(image.imag, band / np.tan(radians.clip(USABLE_RADIANS[0]))).real
    strength, water = ndimage.uniform_filter(odd**2, 5), ndimage.uniform_filter(real**2, 3)
    strongest = strength > np.quantile(strength, 1 - STRONGEST_SHARE)
    if not strongest.any():
        return 0.0
    # Each voxel counts less the more water it has, since water is the noise of this fit.
    roots = 1 / np.sqrt(water[strongest] + 0.1 * np.median(water[strongest]) + 1e-30)
    cubes = np.argwhere(strongest) * timing.grid.voxel_mm // CUBE_MM
    recovery = _cross_validated(real[strongest] * roots, odd[strongest] * roots, even[strongest] * roots, cubes)
    return min(recovery, MOST_FAT_RECOVERY) if recovery > NEGLIGIBLE else 0.0


def _cross_validated(real: RealArray, odd: RealArray, even: RealArray, cubes: RealArray) -> float:
    """Fit `real = recovery odd + c even` on each colour of a chequerboard. Returns 0 unless each predicts the other.

    The first three are [voxel], and `cubes` [voxel, 3] has the indices of each voxel's cube.
    """
    is_white, design = cubes.sum(axis=1) % 2 == 0, np.column_stack([odd, even])
    if is_white.all() or not is_white.any():
        return 0.0
    cube, scale = np.unique(cubes, axis=0, return_inverse=True)[1].ravel(), np.median(abs(real)) or 1

    def held_out(columns: RealArray) -> tuple[float, RealArray]:
        """The mean of the first coefficient, and [cube] the Cauchy loss under the fit to the other colour."""
        white, black = (cauchy_regression(columns[each], real[each]) for each in (is_white, ~is_white))
        residuals = real - np.where(is_white, columns @ black, columns @ white)
        return float(white[0] + black[0]) / 2, np.bincount(cube, np.log1p((residuals / scale) ** 2)).astype(float)

    (recovery, errors), (_, errors_without) = held_out(design), held_out(design[:, 1:])
    return recovery if predicts_better(errors, errors_without) else 0.0


def _fat_share(image: ComplexArray, radians: RealArray) -> float:
    """Return the share of the usable band's energy that has one phase at fat's frequency, and not at water's."""
    band = _usable_band(radians)

    def incoherent(detail: ComplexArray) -> RealArray:
        energies: RealArray = ndimage.uniform_filter(abs(detail) ** 2, 5)
        return energies - abs(ndimage.uniform_filter(detail**2, 5))

    as_water, as_fat = (filtered(image, band * each) for each in (1, np.exp(-1j * radians)))
    excess = (incoherent(as_water) - 1.5 * incoherent(as_fat)).clip(0)
    return float(excess.sum() / (np.sum(abs(as_water) ** 2) or 1))
