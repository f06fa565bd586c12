"""From raw data to a results folder, as `nrmc recon` does it.

    nrmc.save(nrmc.reconstruct(nrmc.read_scan("SCAN.h5")), "results")

Arrays, operators, solvers and the classes to extend are in `nrmc_core`.
"""

import warnings
from importlib.metadata import version

import numpy  # noqa: F401 (its own warning filters must outlive the block below)

with warnings.catch_warnings():  # On loading, ismrmrd turns on every warning of the caller's process.
    import ismrmrd  # noqa: F401

from nrmc.api import estimate, reconstruct, save
from nrmc.reading import read_scan, scan_from_arrays

__all__ = ["__version__", "estimate", "read_scan", "reconstruct", "save", "scan_from_arrays"]
__version__ = version("nrmc")
