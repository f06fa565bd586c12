"""The trajectory as it was played, by the delay of each gradient against the ADC."""

from collections.abc import Mapping
from dataclasses import dataclass

from nrmc_core.corrections.centre.delays import NOMINAL_DWELL_US, Delays
from nrmc_core.data.scan import Grid, Readouts, ScanSetup
from nrmc_core.encoding.correction import Correction
from nrmc_core.findings import Findings
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.threads import parallel_values
from nrmc_core.settings import CorrectionOptions


def gradient_delays_for(setup: ScanSetup, options: CorrectionOptions, findings: Findings) -> Correction | None:
    return GradientDelays(findings.delays, findings) if findings.delays else None


@dataclass(frozen=True)
class GradientDelays(Correction):
    delays: Delays
    findings: Findings

    def is_slow(self) -> bool:
        return True

    def correct_readouts(self, imaging: Mapping[int, Readouts], grid: Grid, journal: Journal) -> Mapping[int, Readouts]:
        delays = self.delays
        if delays.us is None or not self.findings.last_round_stands:
            delays.search(imaging)
        if delays.us is None:
            return imaging
        if not delays.are_given and any(part.sample_times_s is None for part in imaging.values()):
            journal.infer("gradient_delays_samples", (delays.us / NOMINAL_DWELL_US).round(2))
        else:
            journal.infer("gradient_delays_us", delays.us.round(2))
        return parallel_values(delays.played, imaging)
