"""The method on a scan that is already in memory."""

from collections import deque
from collections.abc import Sequence
from contextlib import closing

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.frames import in_frames
from nrmc_core.data.result import Result
from nrmc_core.data.scan import Scan
from nrmc_core.data.validation import check_scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.motion.buffer import BinBuffer
from nrmc_core.motion.source import MotionSource
from nrmc_core.online import Online, Schedule
from nrmc_core.pipeline import Estimate, solve
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.run import Given, Run
from nrmc_core.settings import Settings


def reconstruct(
    scan: Scan,
    settings: Settings | None = None,
    *,
    journal: Journal | None = None,
    coil_maps: ComplexArray | None = None,
    fields_mm: RealArray | None = None,
    corrections: Sequence[Correction] = (),
    motion_source: MotionSource | None = None,
    cancel: CancelToken | None = None,
) -> Result:
    """The whole method on a scan in memory, which is taken as it is.

    Unlike `nrmc.reconstruct`, it neither screens for bad data nor falls back to translation if a nonrigid step fails.

    Args:
        scan: The readouts, with trajectories in cycles per mm.
        settings: The defaults, if None. Those for input and output files play no part, but for those that cut frames.
        journal: Collects warnings, inferences and stage times.
        coil_maps: [coil, slice, phase, read] on any matrix over the field of view, in place of the estimated ones.
            One for each real coil. The image is that of the signal model with these maps; the iNAVs keep their own.
        fields_mm: [bin, 3, slice, phase, read] likewise: backward displacement fields in mm, applied unchecked. Each
            leads from end-expiration to a bin's mean position; with the paper's registration, to that bin once its
            translation is undone. Runs on a CPU repeat exactly, so one with motion="translation" tells the bins.
        corrections: Applied after the built-in ones, in this order.
        motion_source: In place of the best that the scan offers.
        cancel: Stops the run from another thread.

    Returns:
        The complex image on `scan.grid`, and the motion that was found.

    Raises:
        InputError: The scan, or something given with it, cannot be used.
        Cancelled: `cancel` was cancelled.
    """
    check_scan(scan)
    run = Run.start(settings, journal, cancel, Given(corrections, motion_source, coil_maps, fields_mm))
    return solve(estimate_scan(in_frames(scan, run.settings, run.journal), run), run)


def estimate_scan(scan: Scan, run: Run, schedule: Schedule | None = None) -> Estimate:
    """Pass the beats through the buffer as if they came from a scanner, so that the estimate is the same as there."""
    buffer = BinBuffer(scan, run)
    with closing(Online(buffer, run, schedule)) as online:
        for beat in scan.beats:
            buffer.add(beat)
            online.advance()
        return deque(online.finish(scan.recordings), maxlen=1)[0]
