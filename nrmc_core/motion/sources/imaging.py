"""The imaging readouts alone."""

from nrmc_core.arrays import RealArray
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.self_navigation.glimpse import Glimpse


class ImagingSource(FirstGuess):
    name = "imaging"
    is_witness = False

    def signals(self, glimpse: Glimpse) -> RealArray:
        return glimpse.course[:, None]
