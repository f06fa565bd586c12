"""The motion sources that a scan may offer: a file here, and an entry in `MOTION_SOURCES`."""

from collections.abc import Callable

from nrmc_core.errors import InputError
from nrmc_core.motion.source import MotionSource
from nrmc_core.motion.sources.inav import inav_source
from nrmc_core.scan import ScanSetup
from nrmc_core.settings import Settings

MOTION_SOURCES: list[Callable[[ScanSetup, Settings], MotionSource | None]] = [inav_source]
"""The best first. Each makes the source for one scan, or None if the scan lacks what it needs."""


def best_motion_source(setup: ScanSetup, settings: Settings) -> MotionSource:
    """Raises InputError if the scan offers none."""
    for make in MOTION_SOURCES:
        if (source := make(setup, settings)) is not None:
            return source
    raise InputError(
        setup.inav_fault
        or "The scan has no iNAV readouts with a trajectory, and motion correction needs them. Use --motion none; "
        "or, if it has iNAVs, name what marks them with --set inav_marker=MARKER."
    )
