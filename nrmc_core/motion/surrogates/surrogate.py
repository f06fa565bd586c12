"""A respiratory surrogate: a signal that follows the breathing, but gives no millimetres."""

from abc import ABC, abstractmethod

from nrmc_core.arrays import RealArray
from nrmc_core.motion.self_navigation.self_gating import SelfGating
from nrmc_core.runtime.journal import Journal


class Surrogate(ABC):
    """It gives self-navigation its first guess at each beat's depth of breath."""

    name: str
    """As the setting motion_source has it."""
    is_independent = True
    """Whether it is measured apart from the fit to the imaging data, and so can vouch for a small motion."""

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        return self.name.replace("_", " ")

    @abstractmethod
    def signals(self, gating: SelfGating) -> RealArray | None:
        """[row, signal] at the times of `gating`, or None if it has none for this scan.

        Some mixture of the signals follows the breathing, with any sign and scale.
        """

    def unaided_depths(self, gating: SelfGating) -> RealArray | None:
        """[row] the depth of breath, if that is known even where the imaging data show nothing."""
        return None

    def report_agreement(self, times_s: RealArray, depths: RealArray, journal: Journal) -> None:  # noqa: B027 (optional)
        """Report how it differs from the `depths` [row] that were found in the end."""


class CentreOfKspace(Surrogate):
    """The patterns at the centre of k-space, in all coils, that were found together with each beat's gain."""

    name = "centre"

    def signals(self, gating: SelfGating) -> RealArray | None:
        return gating.centre_signals


class ImagingReadouts(Surrogate):
    """The self-gating signal of the imaging readouts themselves. Every scan has it."""

    name = "imaging"
    is_independent = False

    def signals(self, gating: SelfGating) -> RealArray:
        return gating.signal[:, None]
