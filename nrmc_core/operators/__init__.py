"""Linear operators with exact adjoints, in 2D and 3D."""

from nrmc_core.operators.linear import LinearOperator, Multiply, stack
from nrmc_core.operators.nufft import Nufft
from nrmc_core.operators.sense import NonrigidSense, Sense
from nrmc_core.operators.warp import Warp
from nrmc_core.operators.wavelet import Wavelet

__all__ = ["LinearOperator", "Multiply", "NonrigidSense", "Nufft", "Sense", "Warp", "Wavelet", "stack"]
