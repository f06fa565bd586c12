"""Nonrigid motion-corrected reconstruction: arrays in, arrays out.

The names here, with `operators`, `solvers` and `simulation`, are the public API. They load on first use,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "CancelToken", "Cancelled", "Correction", "Grid", "Heartbeat", "InputError", "Journal", "MotionSource",
    "NavigatorGeometry", "Readouts", "Recording", "Result", "Samples", "Scan", "Settings", "Timing", "Trace",
    "reconstruct",
]  # fmt: skip

if TYPE_CHECKING:
    from nrmc_core.data.result import Result
    from nrmc_core.data.scan import Grid, Heartbeat, NavigatorGeometry, Readouts, Recording, Scan
    from nrmc_core.encoding.correction import Correction
    from nrmc_core.encoding.data import Samples
    from nrmc_core.encoding.timing import Timing
    from nrmc_core.errors import InputError
    from nrmc_core.motion.source import MotionSource, Trace
    from nrmc_core.reconstruction import reconstruct
    from nrmc_core.runtime.cancel import Cancelled, CancelToken
    from nrmc_core.runtime.journal import Journal
    from nrmc_core.settings import Settings
else:
    _LIGHTEST_FIRST = (
        "errors", "settings", "runtime.cancel", "data.scan", "data.result", "motion.source", "encoding.correction",
        "reconstruction",
    )  # fmt: skip

    def __getattr__(name: str) -> object:
        if name in __all__:
            for module in _LIGHTEST_FIRST:
                if value := getattr(import_module(f"nrmc_core.{module}"), name, None):
                    return value
        raise AttributeError(f"module 'nrmc_core' has no attribute {name!r}")
