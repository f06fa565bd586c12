"""From the readouts of some beats to the problem that they pose."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nrmc_core.arrays import ComplexArray
from nrmc_core.calibration.calibrate import Calibration, calibrate
from nrmc_core.data.scan import Grid, Readouts, ScanSetup
from nrmc_core.data.thinning import MOST_SAMPLES, with_fewer_readouts
from nrmc_core.data.validation import check_corrected
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.model import EncodingModel
from nrmc_core.encoding.problem import Problem
from nrmc_core.runtime.device import Device
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.machine import release_freed_memory
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import Settings


@dataclass(frozen=True)
class Calibrator:
    """The same three steps serve during the scan and at its end. Readouts come and go by the index of their beat."""

    setup: ScanSetup
    settings: Settings
    corrections: Sequence[Correction]
    coil_maps: ComplexArray | None
    """The caller's own."""
    device: Device

    def correct(self, imaging: dict[int, Readouts], journal: Journal) -> Steps[dict[int, Readouts]]:
        """Each slow correction ends a step."""
        _release_if_large(imaging.values())
        for done, correction in enumerate(self.corrections, 1):
            corrected = dict(correction.correct_readouts(dict(imaging), self.setup.grid, journal))
            check_corrected(corrected, imaging, self.setup.grid, type(correction).__name__)
            imaging = corrected
            _release_if_large(imaging.values())
            if correction.is_slow():
                yield done / len(self.corrections)
        return imaging

    def calibrate(self, imaging: dict[int, Readouts]) -> Calibration:
        grid, noise, settings = self.setup.grid, self.setup.noise, self.settings
        spares = settings.searches and len(imaging) > 1  # Within one beat, nothing breathes.
        some = with_fewer_readouts(imaging, grid)
        return self.device.run(lambda place: calibrate(some, grid, noise, settings, self.coil_maps, place, spares))

    def problem(self, imaging: Iterable[tuple[int, Readouts]], calibration: Calibration, grid: Grid) -> Problem:
        """In virtual coils, with density weights, and without the samples beyond the k-space of `grid`."""
        readouts, count = {}, 0
        for beat, part in imaging:
            readouts[beat], count = calibration.coils.apply(part.within(grid)), count + part.sample_count
            if count > MOST_SAMPLES:
                count = 0
                release_freed_memory()
        _release_if_large(readouts.values())
        data = self.device.run(lambda place: ImagingData.density_weighted(grid, readouts, place))
        return Problem(data, EncodingModel(grid, calibration.coil_maps, self.settings.tolerance, self.corrections))


def _release_if_large(readouts: Iterable[Readouts]) -> None:
    if sum(part.sample_count for part in readouts) > MOST_SAMPLES:
        release_freed_memory()
