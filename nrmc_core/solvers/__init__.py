"""Least-squares solvers. They know nothing of MRI."""

from nrmc_core.solvers.cg import conjugate_gradient
from nrmc_core.solvers.fista import fista
from nrmc_core.solvers.regularisers import wavelet_l1

__all__ = ["conjugate_gradient", "fista", "wavelet_l1"]
