"""From a first guess to a trace, or to the reason why there is none. Held-out readouts must bear the motion out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.journal import Journal
from nrmc_core.motion.bins import SMALLEST_GAP_MM
from nrmc_core.motion.estimate import no_motion
from nrmc_core.motion.guess import FirstGuess
from nrmc_core.motion.held_out import Split
from nrmc_core.motion.navigation.courses import at_times, fast_share, standardised, steadied
from nrmc_core.motion.navigation.depth_fit import DepthFit
from nrmc_core.motion.navigation.glimpse import Glimpse
from nrmc_core.motion.navigation.region import followed_region
from nrmc_core.motion.outliers import far_out
from nrmc_core.motion.registration import coarse_options
from nrmc_core.motion.selection import WORTHWHILE
from nrmc_core.motion.source import Trace
from nrmc_core.settings import Settings
from nrmc_core.steps import Steps

COARSE_MM, FINE_MM = 13.0, 7.0
SCHEDULE = (COARSE_MM, 6), (COARSE_MM, 5), (FINE_MM, 5), (FINE_MM, 4)
"""The voxel, and the steps that fit the image and its motion before the depths are measured again."""
FEWEST_BEATS = 12
SHORTEST_S = 6.0
MOST_BLIND = 0.3
"""Of the beats."""
LEAST_SHARE = 0.3
"""A first guess must show so much of the largest motion in the imaging data."""
MOST_FAST = 0.5
"""Of the course's spread. More is the heartbeat, or noise."""


class NoTrace(NamedTuple):
    code: str
    cause: str
    may_breathe: bool = False
    """Whether the scan is long enough to be spoilt by breathing that went unseen."""


def navigate(
    problem: Problem, source: FirstGuess, times_s: RealArray, shading: RealArray,
    centre_signals: Callable[[Problem], RealArray | None], settings: Settings, journal: Journal,
) -> Steps[Trace | NoTrace]:  # fmt: skip
    """For the beats of the `problem`. `times_s` [beat] has all of the scan's, and `shading` is its calibration's."""
    beats = np.array(list(problem.data.readouts))
    middles_s = times_s[beats] + [part.middle_s for part in problem.data.readouts.values()]
    if len(beats) < FEWEST_BEATS or np.ptp(middles_s) < SHORTEST_S:
        return NoTrace("too_short", "The scan is too short for its breathing to be followed")
    problem = problem.coarsened(FINE_MM)
    splits = {voxel_mm: Split.of(problem, voxel_mm) for voxel_mm in (COARSE_MM, FINE_MM)}
    if not all(part.data.sample_count for split in splits.values() for part in split):
        return _BLIND
    glimpse = Glimpse.of(splits[COARSE_MM].fitted, middles_s, centre_signals(problem))
    is_blind = glimpse.blind_share > MOST_BLIND
    chosen, depths = _unaided(source, glimpse) if is_blind else _first_guess(source, glimpse, journal)
    if depths is None:
        return _BLIND
    journal.infer("motion_source", chosen.name)
    yield 0.15

    fit = DepthFit.at_rest(beats, depths, glimpse.image, problem.grid)
    mismatches: RealArray = np.zeros(len(beats))
    for done, (voxel_mm, steps) in enumerate(SCHEDULE, 1):
        fit = fit.with_motion(splits[voxel_mm].fitted, steps)
        if not is_blind:
            depths, evidence, mismatches = fit.measured(splits[voxel_mm].fitted)
            fit = replace(fit, depths=standardised(steadied(depths, evidence, middles_s)))
        yield 0.15 + 0.18 * done

    region, shifts_mm = followed_region(fit, splits[FINE_MM].fitted, shading, settings)
    options, spread_mm = coarse_options(settings), float(np.linalg.norm(shifts_mm.std(axis=0)))
    moving, still = (splits[FINE_MM].trial(each, options).residual for each in (fit.states, no_motion(beats).states))
    journal.infer("navigation", {"spread_mm": round(spread_mm, 2), "held_out_share": round(moving / still, 3)})
    if cause := _why_no_breathing(moving / still, spread_mm, fast_share(fit.depths, middles_s)):
        return _BLIND if is_blind else NoTrace("no_breathing", f"No breathing was found: {cause}")
    if is_blind:
        journal.warn(
            "recording_unchecked",
            f"The order of the readouts does not show the breathing, so the {chosen.name.replace('_', ' ')} is taken "
            "as it is. If it slipped, blur remains.",
        )
    else:
        for each in source.in_order():
            each.compare(middles_s, fit.depths, journal)

    # A beat that was left out before the fit is placed between its neighbours, so that its cause stands.
    every = np.arange(len(times_s))
    outliers = np.isin(every, beats[far_out(mismatches) & glimpse.seen])
    return Trace(at_times(every.astype(float), beats.astype(float), shifts_mm), outliers, heart=region)


_BLIND = NoTrace(
    "breathing_unseen",
    "The readouts stay away from the centre of k-space for too long to show the breathing, and no belt or other "
    "recording on the scan's clock explains them",
    may_breathe=True,
)


def _first_guess(source: FirstGuess, glimpse: Glimpse, journal: Journal) -> tuple[FirstGuess, RealArray]:
    """The first that shows the motion, or else the last."""
    depths = glimpse.course
    for each in source.in_order():
        signals, share = each.signals(glimpse), 0.0
        if signals is not None:
            depths, share = glimpse.best_mixture(signals)
        if share >= LEAST_SHARE or each.fallback is None:
            break
        if each.is_demanded:
            fault = "the scan does not offer it" if signals is None else "it does not follow the imaging data"
            journal.warn("motion_source_unused", f"motion_source is {each.name}, but {fault}. The next best is used.")
    return each, depths


def _unaided(source: FirstGuess, glimpse: Glimpse) -> tuple[FirstGuess, RealArray | None]:
    for each in source.in_order():
        if (course := each.unaided_course(glimpse)) is not None:
            return each, standardised(course)
    return source, None


def _why_no_breathing(held_out_share: float, spread_mm: float, fast: float) -> str:
    if not held_out_share < WORTHWHILE:
        return "motion predicts the readouts no better than a still image does"
    if spread_mm < SMALLEST_GAP_MM:
        return f"the region that is followed moves by only {spread_mm:.1f} mm"
    return "what moves is too fast for it, and may be the heartbeat" if fast > MOST_FAST else ""
