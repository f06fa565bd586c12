"""A free-breathing 3D scan of a synthetic thorax, with its ground truth.

It shares no code with the operators that reconstruct it, so that an error in them cannot cancel itself. `PROTOCOLS`
holds a `Protocol` for each of the sizes tiny, demo, small and paper. Start reading at `acquisition.simulate`.

The sizes, contrasts and motion of the anatomy are chosen to be plausible. They are not fitted to measurements.
"""

from nrmc_core.simulation.acquisition import simulate
from nrmc_core.simulation.parameters import PROTOCOLS, Protocol, Scanner, Subject
from nrmc_core.simulation.scoring import edge_sharpness, image_errors
from nrmc_core.simulation.truth import Truth

__all__ = ["PROTOCOLS", "Protocol", "Scanner", "Subject", "Truth", "edge_sharpness", "image_errors", "simulate"]
