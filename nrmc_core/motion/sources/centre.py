"""The centre of k-space, in all coils: the patterns that were found together with each beat's gain."""

from nrmc_core.arrays import RealArray
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.self_navigation.glimpse import Glimpse


class CentreSource(FirstGuess):
    name = "centre"

    def signals(self, glimpse: Glimpse) -> RealArray | None:
        return glimpse.centre_signals
