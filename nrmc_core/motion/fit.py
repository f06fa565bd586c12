"""How far the fit of the motion has come, in a form that outlasts the beats and the bins it was made with."""

from dataclasses import dataclass, replace

from nrmc_core.arrays import ComplexArray, IntArray
from nrmc_core.data.result import Breathing
from nrmc_core.motion.model import MotionModel
from nrmc_core.runtime import backend


@dataclass(frozen=True)
class Fit:
    """All arrays are on the host, except that `image` and the `refined` modes stay on a GPU while it refines them."""

    registered: MotionModel
    """What demons found."""
    refined: MotionModel
    image: ComplexArray
    """Coarse, and fitted together with `refined`."""
    beats: IntArray
    """Those that it was last fitted to."""
    beat_steps: int = 0
    """The beats in use, summed over the steps of refinement so far: an early step counts for less."""

    def on_host(self) -> "Fit":
        refined = replace(self.refined, modes=backend.to_host(self.refined.modes))
        return replace(self, refined=refined, image=backend.to_host(self.image))

    def extended_to(self, breathing: Breathing) -> "Fit":
        """The same motion, for a longer trace with bins of its own."""
        registered, refined = (model.extended_to(breathing) for model in (self.registered, self.refined))
        return replace(self, registered=registered, refined=refined)
