"""Compile or load the kernels before the first scan needs them."""

import logging
import threading
import time

from nrmc_core import reconstruct
from nrmc_core.data.scan import Grid
from nrmc_core.runtime.journal import logger
from nrmc_core.settings import Settings
from nrmc_core.simulation import Protocol, simulate

_FOV_MM = (138.0, 253.0, 253.0)
_PROTOCOL = Protocol(
    Grid((8, 14, 14), _FOV_MM), Grid((8, 12, 12), _FOV_MM), beats=12, coils=2, cones_per_beat=8, states=2
)
"""A very small scan. Its sizes do not matter, as long as its reconstruction calls the kernels that a real one does."""


def warm_up(settings: Settings) -> None:
    """Reconstruct a tiny simulated scan, and keep its messages out of the log. A failure only warns."""
    thread, start = threading.get_ident(), time.perf_counter()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    quick = Settings(
        device=settings.device,
        tolerance=settings.tolerance,
        iterations=1,
        inav_iterations=1,
        bins=2,
        states=2,
        refinement_steps=1,
    )
    logger.addFilter(from_elsewhere)
    try:
        try:
            reconstruct(simulate(_PROTOCOL)[0], quick)
        finally:
            logger.removeFilter(from_elsewhere)
    except Exception as error:
        logger.warning("The trial reconstruction failed, so scans may too: %s", error)
    else:
        logger.info("kernels ready after %.1f s", time.perf_counter() - start)
