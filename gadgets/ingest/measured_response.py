"""Apply a site's measured gradient response to the beats, unless the scan's own data speak against it."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from nrmc_core.corrections.gradient_delays import OPENING_BEATS, is_contradicted
from nrmc_core.data.scan import Heartbeat, Scan
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, nonfatal
from nrmc_core.sequence.response import GradientResponse


def with_response(
    beats: Iterable[Heartbeat], response: GradientResponse, setup: Scan, journal: Journal
) -> Iterator[Heartbeat]:
    """Yield the beats on the trajectory that was played. The first are held back for the test."""
    beats = iter(beats)
    opening, is_wrong = list(islice(beats, OPENING_BEATS)), None
    with nonfatal("Testing girf_file", journal):
        imaging = {index: beat.imaging for index, beat in enumerate(opening) if beat.imaging}
        is_wrong = is_contradicted(response, imaging, setup) if imaging else None
    journal.infer("girf_file", {None: "applied untested", False: "tested and applied", True: "left out"}[is_wrong])
    if is_wrong:
        journal.warn(Code.GIRF_LEFT_OUT, "The readouts agree better without girf_file, so it is left out.")
    for beat in chain((opening.pop(0) for _ in range(len(opening))), beats):
        if not is_wrong:
            imaging_and_inav = (part and response.apply(part, setup.position_mm) for part in (beat.imaging, beat.inav))
            beat = Heartbeat(beat.time_s, *imaging_and_inav)
        yield beat
