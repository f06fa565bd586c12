"""Nonrigid motion-corrected reconstruction: arrays in, arrays out.

The names here, with `operators`, `solvers` and `simulation`, are the public API. They load on first use,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nrmc_core.errors import InputError
    from nrmc_core.journal import Journal
    from nrmc_core.pipeline import reconstruct
    from nrmc_core.result import Result
    from nrmc_core.scan import Grid, Heartbeat, Readouts, Scan
    from nrmc_core.settings import Settings

__all__ = ["Grid", "Heartbeat", "InputError", "Journal", "Readouts", "Result", "Scan", "Settings", "reconstruct"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in ("errors", "settings", "journal", "scan", "result", "pipeline"):
            if value := getattr(import_module(f"nrmc_core.{module}"), name, None):
                return value
    raise AttributeError(f"module 'nrmc_core' has no attribute {name!r}")
