"""From raw data to a results folder, as `nrmc recon` does it.

    nrmc.save(nrmc.reconstruct(nrmc.read_scan("SCAN.h5")), "results")

Arrays, operators, solvers and the classes to extend are in `nrmc_core`.
"""

from importlib.metadata import version

from nrmc.api import read_scan, reconstruct, save

__all__ = ["__version__", "read_scan", "reconstruct", "save"]
__version__ = version("nrmc")
