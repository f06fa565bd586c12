"""The motion sources that a scan may offer: a file here, and an entry in `MOTION_SOURCES`."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from nrmc_core.data.scan import RECORDING_KINDS, ScanSetup
from nrmc_core.errors import InputError
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.heart import check_heart_options
from nrmc_core.motion.inav.tracking import inav_source
from nrmc_core.motion.source import MotionSource
from nrmc_core.motion.sources.centre import CentreSource
from nrmc_core.motion.sources.imaging import ImagingSource
from nrmc_core.motion.sources.projection import ProjectionSource
from nrmc_core.motion.sources.recorded import RecordedSource
from nrmc_core.options import AUTO
from nrmc_core.settings import Settings

MOTION_SOURCES: list[Callable[[ScanSetup, Settings], MotionSource | None]] = [
    inav_source,
    *(partial(RecordedSource, kind) for kind in RECORDING_KINDS),
    lambda *_: ProjectionSource(),
    lambda *_: CentreSource(),
    lambda *_: ImagingSource(),
]
"""The best first. Each makes the source for one scan, or None if the setup shows that it lacks what that needs."""


def best_motion_source(setup: ScanSetup, settings: Settings) -> MotionSource:
    """Or the one that the settings name. A first guess has the later ones behind it.

    Raises InputError if iNAVs cannot be used that were asked for, or that the scan was meant to have.
    """
    wanted = settings.motion_source
    if setup.inav_fault and wanted in (AUTO, "inav"):
        raise InputError(f"{setup.inav_fault} To do without the iNAVs, give --set motion_source=imaging.")
    if wanted == "file" and not any(each.kind == wanted for each in setup.recordings()):
        raise InputError("motion_source is file, but no trace is given. Name one with --set breathing_file=FILE.")
    offered = [source for make in MOTION_SOURCES if (source := make(setup, settings)) is not None]
    while offered and wanted not in (AUTO, offered[0].name):
        del offered[0]
    if not offered:
        raise InputError(
            "motion_source is inav, but the scan has no iNAV readouts with a trajectory. Leave it at auto; "
            "or, if it has iNAVs, name what marks them with --set inav_marker=MARKER."
        )
    if isinstance(best := offered[0], FirstGuess):
        if settings.heart_centre_mm:
            check_heart_options(setup.grid, settings)
        best.is_demanded = wanted != AUTO
        for source, following in pairwise(each for each in offered if isinstance(each, FirstGuess)):
            source.fallback = following
    return best
