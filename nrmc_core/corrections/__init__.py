"""The corrections of a scanner's flaws that every reconstruction gets: a file here, and an entry in `CORRECTIONS`."""

from collections.abc import Callable

from nrmc_core.centre.beats import BeatAnalysis
from nrmc_core.corrections.beat_gains import beat_gains_for
from nrmc_core.corrections.fading import fading_for
from nrmc_core.corrections.fat_recovery import fat_recovery_for
from nrmc_core.corrections.gradient_delays import gradient_delays_for
from nrmc_core.corrections.off_resonance import off_resonance_for
from nrmc_core.corrections.outside_anatomy import outside_anatomy_for
from nrmc_core.encoding.correction import Correction
from nrmc_core.scan import ScanSetup
from nrmc_core.settings import Settings

CORRECTIONS: list[Callable[[ScanSetup, Settings, BeatAnalysis], Correction | None]] = [
    beat_gains_for,
    gradient_delays_for,
    outside_anatomy_for,
    off_resonance_for,
    fading_for,
    fat_recovery_for,
]
"""In the order in which they act. Each makes the correction for one scan, or None if it does not apply."""
