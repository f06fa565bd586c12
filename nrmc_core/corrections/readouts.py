"""The imperfections that are removed from the readouts before anything is calibrated, in the order in which they go."""

from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.corrections.beat_gains import BeatGains, find_beat_gains
from nrmc_core.corrections.centre.beats import BeatChanges, analyse_beats
from nrmc_core.corrections.delays import Delays
from nrmc_core.corrections.gradient_delays import find_delays
from nrmc_core.corrections.outside_anatomy import OutsideAnatomy, find_outside_anatomy
from nrmc_core.data.scan import Grid, Readouts, Scan
from nrmc_core.data.thinning import release_memory_if_large
from nrmc_core.data.validation import check_corrected
from nrmc_core.options import AUTO
from nrmc_core.runtime.journal import nonfatal
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.steps import Steps


@dataclass(frozen=True)
class Imperfections:
    """What is known of one scan's. Each is None if it was not looked for, or not found."""

    delays: Delays | None = None
    gains: BeatGains | None = None
    outside: OutsideAnatomy | None = None
    centre: BeatChanges | None = None
    """How the beats differ at the centre of k-space. The delays and the gains are found from it, and so are signals of
    the breathing. Each analysis starts from the one before."""


def find_and_remove(
    imaging: dict[int, Readouts], scan: Scan, known: Imperfections, is_recent: bool, is_final: bool, run: Run
) -> Steps[Imperfections]:
    """Search for each imperfection, starting from what is `known`, and remove it before searching for the next.

    The readouts in `imaging`, by beat, are replaced as this goes on, so that the scan is never held more than twice.
    If what is known `is_recent`, it is not searched for again, and only the gains of the later beats are added.
    """
    settings, journal = run.settings, run.journal
    found = Imperfections(centre=known.centre)
    with nonfatal("Correcting the gradient delays", journal, is_final):
        delays, centre = known.delays, known.centre
        if not (is_recent and delays):
            delays, centre = find_delays(imaging, scan, settings, delays, centre)
        if delays:
            delays.report(imaging, journal)
            _remove(delays, imaging)
        found = replace(found, delays=delays, centre=centre)
    yield 1 / 3

    if settings.searches and settings.beat_gains:
        with nonfatal("Correcting each beat's gain", journal, is_final):
            if centre := analyse_beats(imaging, scan.grid, scan.noise, found.centre, briefly=is_recent):
                gains = find_beat_gains(centre, journal)
                _remove(gains, imaging)
                found = replace(found, gains=gains, centre=centre)
        yield 2 / 3

    if settings.searches if settings.anatomy_extent == AUTO else settings.anatomy_extent > 1:
        with nonfatal("Correcting the anatomy outside the field of view", journal, is_final):
            outside = known.outside if is_recent else find_outside_anatomy(imaging, scan, settings)
            journal.infer("outside_signal", round(outside.share, 3) if outside else 0.0)
            _remove(outside, imaging)
            found = replace(found, outside=outside)
        yield 1

    _apply_own_corrections(imaging, scan.grid, run)
    return found


def remove(imaging: dict[int, Readouts], grid: Grid, known: Imperfections, run: Run) -> None:
    """Replace the readouts in `imaging` by those that `find_and_remove` left when it found these imperfections."""
    for imperfection in (known.delays, known.gains, known.outside):
        _remove(imperfection, imaging)
    _apply_own_corrections(imaging, grid, run)


def _remove(imperfection: Delays | BeatGains | OutsideAnatomy | None, imaging: dict[int, Readouts]) -> None:
    if imperfection is None:
        return
    corrected = imperfection.removed_from(imaging)
    if any(
        part.data is not imaging[beat].data and not np.isfinite(part.data).all() for beat, part in corrected.items()
    ):
        raise FloatingPointError("it gave NaN or infinity")
    imaging.update(corrected)
    release_memory_if_large(imaging.values())


def _apply_own_corrections(imaging: dict[int, Readouts], grid: Grid, run: Run) -> None:
    if run.given.corrections:
        run.journal.infer("corrections", [type(each).__name__ for each in run.given.corrections])
    for correction in run.given.corrections:
        corrected = dict(correction.correct_readouts(dict(imaging), grid, run.journal))
        check_corrected(corrected, imaging, grid, type(correction).__name__)
        imaging.update(corrected)
        release_memory_if_large(imaging.values())
