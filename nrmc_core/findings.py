"""What the corrections and the tracking of one scan share."""

from nrmc_core.arrays import RealArray
from nrmc_core.corrections.centre.beats import BeatAnalysis
from nrmc_core.corrections.centre.delays import Delays
from nrmc_core.data.scan import ScanSetup
from nrmc_core.settings import CorrectionOptions


class Findings:
    """Kept from each round of the work during the scan to the next, and to its end."""

    def __init__(self, setup: ScanSetup, options: CorrectionOptions) -> None:
        self.analysis, given_us = BeatAnalysis(), options.gradient_delays_us
        wanted = any(given_us) if given_us else options.searches
        self.delays = Delays(setup.grid, setup.noise, self.analysis, given_us) if wanted else None
        self.trace_changes_mm: dict[int, RealArray] = {}
        """By beat: [3] what its cones last added to the motion source's shift."""
        self.scan_has_ended = False
        self.last_round_stands = False
        """Whether the scan has ended soon after a round. What that found of the whole scan is then not sought again."""
