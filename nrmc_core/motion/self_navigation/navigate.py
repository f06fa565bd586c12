"""From a first guess to a trace, or to the reason why there is none. Held-out readouts must bear the motion out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import Mask, RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.bins import SMALLEST_GAP_MM, spread_mm
from nrmc_core.motion.estimate import no_motion
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.outliers import far_out
from nrmc_core.motion.registration import coarse_options
from nrmc_core.motion.selection import WORTHWHILE
from nrmc_core.motion.self_navigation.courses import fast_share, shown_by, standardised, steadied
from nrmc_core.motion.self_navigation.depth_fit import DepthFit
from nrmc_core.motion.self_navigation.glimpse import Glimpse
from nrmc_core.motion.self_navigation.region import trace_of_region
from nrmc_core.motion.source import Trace
from nrmc_core.quality.cross_validation import Split
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import Settings

COARSE_MM, FINE_MM = 13.0, 7.0
SCHEDULE = (COARSE_MM, 6), (COARSE_MM, 5), (FINE_MM, 5), (FINE_MM, 4)
"""The voxel, and the steps that fit the image and its motion before the depths are measured again."""
FEWEST_BEATS = 12
SHORTEST_S = 6.0
MOST_BLIND = 0.15
"""Of the beats."""
LEAST_SHARE = 0.3
"""A first guess must show so much of the largest motion in the imaging data, and a witness of the fitted depths."""
MOST_FAST = 0.5
"""Of the depths' spread. More is the heartbeat."""
BEYOND_CHANCE = 3.0
"""In standard errors."""
SMALLEST_UNWITNESSED_MM = 1.2
"""Off-resonance displaces fat along each spoke. As the spokes turn, that can pass for a smaller, rhythmic motion."""


class NoTrace(NamedTuple):
    code: str
    cause: str
    may_breathe: bool = False
    """Whether the image may be spoilt by breathing that was not followed."""
    is_still: bool = False


_UNSEEN = NoTrace(
    Code.BREATHING_UNSEEN,
    "The readouts stay away from the centre of k-space for too long to show the breathing, and no belt or other "
    "recording on the scan's clock explains them",
    may_breathe=True,
)


def navigate(
    problem: Problem, source: FirstGuess, times_s: RealArray, shading: RealArray,
    centre_signals: Callable[[Problem], RealArray | None], settings: Settings, journal: Journal,
) -> Steps[Trace | NoTrace]:  # fmt: skip
    """For the beats of the `problem`. `times_s` [beat] has all of the scan's, and `shading` is its calibration's."""
    beats = np.array(list(problem.data.readouts))
    times_s = times_s if np.ptp(times_s) else np.arange(len(times_s), dtype=float)  # As for a file without stamps.
    middles_s = times_s[beats] + [part.middle_s for part in problem.data.readouts.values()]
    if len(beats) < FEWEST_BEATS or np.ptp(middles_s) < SHORTEST_S:
        return NoTrace(Code.TOO_SHORT, "The scan is too short for its breathing to be followed")
    problem = problem.coarsened(FINE_MM)
    splits = {voxel_mm: Split.of(problem, voxel_mm) for voxel_mm in (COARSE_MM, FINE_MM)}
    if not all(part.data.sample_count for split in splits.values() for part in split):
        return _UNSEEN
    glimpse = Glimpse.of(splits[COARSE_MM].fitted, middles_s, centre_signals(problem))
    is_blind = glimpse.blind_share > MOST_BLIND
    chosen, depths = (_unaided if is_blind else _first_guess)(source, glimpse)
    if source.is_demanded and chosen is not source:
        journal.warn(
            Code.MOTION_SOURCE_UNUSED,
            f"motion_source is {source.name}, but that is missing or shows no motion, so {chosen.name} is used. "
            "With auto, any iNAVs would be.",
        )
    if depths is None:
        return _UNSEEN
    journal.infer("motion_source", chosen.name)
    yield 0.15

    start = DepthFit.at_rest(beats, depths, glimpse.image, problem.grid)
    fit, odd = yield from _fitted(start, splits, None if is_blind else middles_s)
    trace = trace_of_region(fit, splits[FINE_MM].fitted, shading, settings)
    if fast_share(fit.depths, middles_s) > MOST_FAST:
        is_large = spread_mm(trace.shifts_mm) >= SMALLEST_UNWITNESSED_MM
        cause = "No breathing was found: what moves is too fast for it, and may be the heartbeat"
        return NoTrace(Code.NO_BREATHING, cause, may_breathe=is_large, is_still=not is_large)
    if cause := _why_no_breathing(fit, trace.shifts_mm, splits[FINE_MM], source, glimpse, settings, journal):
        return _UNSEEN if is_blind else NoTrace(Code.NO_BREATHING, f"No breathing was found: {cause}", is_still=True)
    if is_blind:
        journal.warn(
            Code.RECORDING_UNCHECKED,
            f"The order of the readouts does not show the breathing, so the {chosen.label} is taken as it is. "
            "Such a scan is corrected only in part, and less if that slipped.",
        )
    else:
        for each in source.in_order():
            each.compare(middles_s, fit.depths, journal)
    # A beat without imaging readouts takes after the next.
    rows, images = np.searchsorted(beats, np.arange(len(times_s))).clip(max=len(beats) - 1), trace.images or ()
    outliers = (odd & glimpse.seen)[rows]
    return replace(trace, shifts_mm=trace.shifts_mm[rows], outliers=outliers, images=[images[row] for row in rows])


def _first_guess(source: FirstGuess, glimpse: Glimpse) -> tuple[FirstGuess, RealArray | None]:
    """The first that shows the motion, or else the last."""
    for each in source.in_order():
        if (signals := each.signals(glimpse)) is not None:
            depths, share = glimpse.best_mixture(signals)
            if share >= LEAST_SHARE:
                return each, depths
    return each, glimpse.course


def _unaided(source: FirstGuess, glimpse: Glimpse) -> tuple[FirstGuess, RealArray | None]:
    """The first that agrees with what little the imaging data show, or else the first of all."""
    courses = [(each, course) for each in source.in_order() if (course := each.unaided_course(glimpse)) is not None]
    seen = glimpse.seen
    courses.sort(key=lambda each: shown_by(each[1][seen, None], glimpse.course[seen]) < LEAST_SHARE)
    return (courses[0][0], standardised(courses[0][1])) if courses else (source, None)


def _fitted(fit: DepthFit, splits: dict[float, Split], times_s: RealArray | None) -> Steps[tuple[DepthFit, Mask]]:
    """Also [row] the beats that no depth explains. Without their `times_s`, the depths stay as they are."""
    odd: Mask = np.zeros(len(fit.beats), bool)
    for done, (voxel_mm, steps) in enumerate(SCHEDULE, 1):
        fit = fit.with_motion(splits[voxel_mm].fitted, steps)
        if times_s is not None:
            depths, evidence, mismatches = fit.measured(splits[voxel_mm].fitted)
            fit, odd = replace(fit, depths=standardised(steadied(depths, evidence, times_s))), far_out(mismatches)
            if fast_share(fit.depths, times_s) > MOST_FAST:
                break
        yield 0.15 + 0.18 * done
    return replace(fit, image=splits[FINE_MM].fitted.model.upsample(fit.image)), odd


def _why_no_breathing(
    fit: DepthFit, shifts_mm: RealArray, split: Split, source: FirstGuess, glimpse: Glimpse, settings: Settings,
    journal: Journal,
) -> str:  # fmt: skip
    """Empty if there is."""
    options, size_mm = coarse_options(settings), spread_mm(shifts_mm)
    moving, still = (split.trial(each, options) for each in (fit.states, no_motion(fit.beats).states))
    share, gains = moving.residual / still.residual, (still.errors - moving.errors)[fit.beats]
    journal.infer("navigation", {"spread_mm": round(size_mm, 2), "held_out_share": round(share, 3)})
    # Noise may be most of both residuals, so a small gain counts if it is beyond chance.
    if not (share < WORTHWHILE or gains.sum() > BEYOND_CHANCE * gains.std() * np.sqrt(len(gains))):
        return "motion predicts the readouts no better than a still image does"
    if size_mm >= SMALLEST_UNWITNESSED_MM:
        return ""
    witnesses = [glimpse.centre_signals, *(each.signals(glimpse) for each in source.in_order() if each.is_witness)]
    is_witnessed = any(each is not None and shown_by(each, fit.depths) >= LEAST_SHARE for each in witnesses)
    return "" if is_witnessed and size_mm >= SMALLEST_GAP_MM else f"the region moves by only {size_mm:.1f} mm"
