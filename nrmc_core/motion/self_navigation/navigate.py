"""From a surrogate's first guess to a trace, or to the reason why there is none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.corrections.centre.beats import BeatChanges, centre_signals
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.binning import SMALLEST_GAP_MM, spread_mm
from nrmc_core.motion.correction import no_motion
from nrmc_core.motion.outliers import far_out
from nrmc_core.motion.registration import coarse_options
from nrmc_core.motion.self_navigation.depth_fit import DepthFit
from nrmc_core.motion.self_navigation.region import trace_of_region
from nrmc_core.motion.self_navigation.self_gating import BREATH_S, SelfGating
from nrmc_core.motion.self_navigation.time_courses import fast_share, shown_by, standardised, steadied
from nrmc_core.motion.source import Trace
from nrmc_core.motion.surrogates.surrogate import Surrogate
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import Split, gain_in_standard_errors, predicts_better
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import Settings

COARSE_MM, FINE_MM = 13.0, 7.0
"""The voxels of the fit. The first is as large as a usual breath, so that the linearised fit can find it from rest."""
SCHEDULE = (COARSE_MM, 6), (COARSE_MM, 5), (FINE_MM, 5), (FINE_MM, 4)
"""For each alternation: the voxel, and the steps that fit the image and its motion before the depths are measured."""
FEWEST_BEATS = 12
"""With fewer, the fit's seven states would have under two beats each."""
MOST_BLIND = 0.15
"""If a larger share of the beats is far from the centre of k-space, the imaging data cannot give the depths."""
LEAST_SHARE = 0.3
"""The share of the motion's variance that a surrogate must show to count as following it: a correlation of 0.55."""
MOST_FAST = 0.5
"""If a larger share of the depths' spread is faster than breathing, the fit is following the heartbeat."""
SMALLEST_UNCONFIRMED_MM = 1.2
"""A motion with a smaller spread needs an independent surrogate that agrees. Off-resonance displaces fat along each
spoke, and as the spokes turn, that can pass for a small rhythmic motion."""
SMALL_MOTIONS_MARGIN = 3.0
"""The standard errors by which such a small motion must win. Its first guess has seen the held-out readouts, and
little is lost if it is missed."""


class NoTrace(NamedTuple):
    """Why the image cannot be corrected for motion."""

    code: Code
    cause: str


_UNSEEN = NoTrace(
    Code.BREATHING_UNSEEN,
    "The readouts stay away from the centre of k-space for too long to show the breathing, and no belt or other "
    "recording on the scan's clock explains them",
)


def self_navigate(
    problem: Problem, surrogates: Sequence[Surrogate], times_s: RealArray, centre: BeatChanges | None,
    shading: RealArray, settings: Settings, journal: Journal,
) -> Steps[Trace | NoTrace]:  # fmt: skip
    """Fit each beat's depth of breath together with a coarse image and its fields, and give the region's trace.

    `times_s` [beat] has all of the scan's beats, also those that the `problem` lacks. `centre` is any earlier analysis
    of the centre of k-space, and `shading` is the calibration's.
    """
    beats = np.array(list(problem.data.readouts))
    times_s = times_s if np.ptp(times_s) else np.arange(len(times_s), dtype=float)  # As for a file without stamps.
    middles_s = times_s[beats] + [part.middle_s for part in problem.data.readouts.values()]
    if len(beats) < FEWEST_BEATS or np.ptp(middles_s) < BREATH_S:
        return NoTrace(Code.TOO_SHORT, "The scan is too short for its breathing to be followed")
    problem = problem.coarsened(FINE_MM)
    splits = {voxel_mm: Split.of(problem, voxel_mm) for voxel_mm in (COARSE_MM, FINE_MM)}
    if not all(part.data.sample_count for split in splits.values() for part in split):
        return _UNSEEN

    signals = centre_signals(problem.data.readouts, problem.grid, centre)
    gating = SelfGating.of(splits[COARSE_MM].fitted, middles_s, signals)
    is_blind = gating.blind_share > MOST_BLIND
    chosen, depths = (_unaided_guess if is_blind else _first_guess)(surrogates, gating)
    if settings.motion_source not in (AUTO, chosen.name):
        journal.warn(
            Code.MOTION_SOURCE_UNUSED,
            f"motion_source is {settings.motion_source}, but that is missing or shows no motion, so {chosen.name} is "
            "used. With auto, any iNAVs would be.",
        )
    if depths is None:
        return _UNSEEN
    journal.infer("motion_source", chosen.name)
    yield 0.15

    start = DepthFit.at_rest(beats, depths, gating.image, problem.grid)
    fit, unexplained = yield from _alternating_fit(start, splits, None if is_blind else middles_s)
    trace = trace_of_region(fit, splits[FINE_MM].fitted, shading, settings)
    size_mm = spread_mm(trace.shifts_mm)
    if fast_share(fit.depths, middles_s) > MOST_FAST:
        if size_mm >= SMALLEST_UNCONFIRMED_MM:
            journal.warn(Code.FAST_MOTION, f"The region moves by {size_mm:.1f} mm, faster than breathing does.")
        cause = "No breathing was found: what moves is too fast for it, and may be the heartbeat"
        return NoTrace(Code.NO_BREATHING, cause)
    if reason := _rejection_reason(fit, size_mm, splits[FINE_MM], surrogates, gating, settings, journal):
        return _UNSEEN if is_blind else NoTrace(Code.NO_BREATHING, f"No breathing was found: {reason}")

    if is_blind:
        journal.warn(
            Code.RECORDING_UNCHECKED,
            f"The order of the readouts does not show the breathing, so the {chosen.label} is taken as it is. "
            "Such a scan is corrected only in part, and less if that slipped.",
        )
    for each in () if is_blind else surrogates:
        each.report_agreement(middles_s, fit.depths, journal)
    return _for_every_beat(replace(trace, outliers=unexplained & gating.seen), beats, len(times_s))


def _first_guess(surrogates: Sequence[Surrogate], gating: SelfGating) -> tuple[Surrogate, RealArray | None]:
    """The first surrogate that follows the motion in the imaging data, or else the last, and its depths [row]."""
    for each in surrogates:
        if (signals := each.signals(gating)) is not None:
            depths, share = gating.best_mixture(signals)
            if share >= LEAST_SHARE:
                return each, depths
    return surrogates[-1], gating.signal


def _unaided_guess(surrogates: Sequence[Surrogate], gating: SelfGating) -> tuple[Surrogate, RealArray | None]:
    """Like `_first_guess`, where the imaging data show little: one that agrees with that little is preferred."""
    guesses = [(each, depths) for each in surrogates if (depths := each.unaided_depths(gating)) is not None]
    seen = gating.seen
    guesses.sort(key=lambda each: shown_by(each[1][seen, None], gating.signal[seen]) < LEAST_SHARE)
    return (guesses[0][0], standardised(guesses[0][1])) if guesses else (surrogates[0], None)


def _alternating_fit(
    fit: DepthFit, splits: dict[float, Split], times_s: RealArray | None
) -> Steps[tuple[DepthFit, Mask]]:
    """Fit the image with its motion, and the depths, in turn. Also returns [row] the beats that no depth explains.

    Without the beats' `times_s`, the depths stay as they are.
    """
    unexplained: Mask = np.zeros(len(fit.beats), bool)
    for done, (voxel_mm, steps) in enumerate(SCHEDULE, 1):
        fit = fit.with_refined_motion(splits[voxel_mm].fitted, steps)
        if times_s is not None:
            depths, evidence, mismatches = fit.depth_step(splits[voxel_mm].fitted)
            fit = replace(fit, depths=standardised(steadied(depths, evidence, times_s)))
            unexplained = far_out(mismatches)
            if fast_share(fit.depths, times_s) > MOST_FAST:
                break
        yield 0.15 + 0.18 * done
    return replace(fit, image=splits[FINE_MM].fitted.model.upsample(fit.image)), unexplained


def _rejection_reason(
    fit: DepthFit, size_mm: float, split: Split, surrogates: Sequence[Surrogate], gating: SelfGating,
    settings: Settings, journal: Journal,
) -> str | None:  # fmt: skip
    """Why the fitted motion, whose spread is `size_mm`, is not taken for breathing. Returns None if it is accepted."""
    options = coarse_options(settings)
    moving, still = (split.trial(each, options) for each in (fit.states, no_motion(fit.beats).states))
    share = moving.residual / still.residual
    journal.infer("navigation", {"spread_mm": round(size_mm, 2), "held_out_share": round(share, 3)})
    if not predicts_better(moving.errors, still.errors):
        return "motion predicts the readouts no better than a still image does"
    if size_mm >= SMALLEST_UNCONFIRMED_MM:
        return None
    independent = [gating.centre_signals, *(each.signals(gating) for each in surrogates if each.is_independent)]
    is_confirmed = any(each is not None and shown_by(each, fit.depths) >= LEAST_SHARE for each in independent)
    is_clear = gain_in_standard_errors(moving.errors, still.errors) > SMALL_MOTIONS_MARGIN
    is_taken = is_confirmed and is_clear and size_mm >= SMALLEST_GAP_MM
    return None if is_taken else f"the region moves by only {size_mm:.1f} mm"


def _for_every_beat(trace: Trace, beats: IntArray, count: int) -> Trace:
    """A `trace` of these `beats` alone, for all `count`. A beat without imaging readouts takes after the next."""
    rows, images = np.searchsorted(beats, np.arange(count)).clip(max=len(beats) - 1), trace.images or ()
    outliers = None if trace.outliers is None else trace.outliers[rows]
    return replace(trace, shifts_mm=trace.shifts_mm[rows], outliers=outliers, images=[images[row] for row in rows])
