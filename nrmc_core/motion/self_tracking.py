"""Self-tracking: where the heart was during each beat's imaging readouts, rather than during its iNAV.

One beat's readouts are too few to show the heart, but their centres do show how far the breath had gone. So the shift
that the trace leaves is modelled as a sum over a few such signals, d_b = sum_j s_j(b) v_j, and each vector v_j is found
from all beats together: the residual is back-projected with the weights s_j, and matched to the heart's gradient.

That needs no timing, so the iNAV may come first. It also lessens the bias from fat, which is bright in a late iNAV and
dark in the imaging. Very bright fat, or voxels as coarse as `VOXEL_MM`, leave more of that bias.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.corrections.centre.beats import BeatChanges, centre_signals
from nrmc_core.data.result import Breathing, HeartRegion
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.model import Equation
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.amplitudes import further_signals_mm
from nrmc_core.motion.correction import translation
from nrmc_core.motion.heart import recentred, soft_ball
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.operators.resample import spatial_derivatives
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import predicts_better
from nrmc_core.runtime import backend
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import Settings
from nrmc_core.solvers import conjugate_gradient
from nrmc_core.solvers.least_squares import LeastSquares

VOXEL_MM = 6.0
"""The voxel of the fit. It is a judgement: it shows the chambers' edges, at a small part of the full grid's cost."""
PASSES = 3
"""The most Gauss-Newton steps. It is a judgement: the changes are under a voxel, so the fit is nearly linear."""
RADIUS_FACTOR = 1.2
"""The region's radius over that which is tracked in the iNAVs. The imaging also shows the heart's outer wall, which fat
hides there. It is a judgement of about that wall's thickness."""
BROADEST_MM = 12.0
"""The scale of a high-pass filter. Broader changes come from the rest of the body as much as from the heart. It is a
judgement of two voxels."""
SHARE_ABSORBED_BY_IMAGE = 0.3
"""The image is fitted to the same readouts, and so absorbs about this share of a shift. Each step is lengthened to make
up for it. A rough figure serves, since the next pass corrects it."""
LEAST_KNOWN_SHARE = 0.7
"""An earlier change is carried over to all beats only if it was found for this share of them. It is a judgement."""
NEGLIGIBLE_MM = 0.15
"""A change with a smaller spread is not made. It is an eighth of the paper's voxel."""


def self_track(
    problem: Problem, breathing: Breathing, rebin: Callable[[RealArray], Breathing], centre: BeatChanges | None,
    earlier_mm: Mapping[int, RealArray], settings: Settings,
) -> Steps[tuple[Breathing, Mapping[int, RealArray]]]:  # fmt: skip
    """The breathing with its shifts corrected and with any further signals, and by beat [3] the change of its shift.

    The same beats are in use, but `rebin` sorts them by their new shifts. `centre` is any earlier analysis of the
    centre of k-space, and `earlier_mm` has the changes that were found for the earlier beats.
    """
    # A self-navigated trace is of the imaging's own time, and has a scale of its own in each estimate.
    has_lag, earlier_mm = settings.inav_lag_ms != AUTO, {} if breathing.self_navigated else earlier_mm
    # The whole body has no one shift. Its trace stands, and further modes take up the rest.
    moves_trace = settings.searches and settings.region == "heart" and (breathing.self_navigated or not has_lag)
    heart = breathing.heart if moves_trace else None
    if breathing.bins.max() == 0 or (heart is None and not settings.seeks_further_modes):
        return breathing, {}
    problem = problem.coarsened(VOXEL_MM)
    signals = centre_signals(problem.data.readouts, problem.grid, centre)
    if signals is None or not signals.size:
        return breathing, {}
    changes_mm = {}
    if heart is not None:
        recentre = not settings.heart_centre_mm
        shifts_mm = yield from _imaging_shifts_mm(problem, breathing, heart, signals, recentre, earlier_mm)
        changes_mm = {beat: shifts_mm[beat] - breathing.shifts_mm[beat] for beat in problem.data.readouts}
        if not np.array_equal(shifts_mm, breathing.shifts_mm, equal_nan=True):
            breathing = replace(rebin(shifts_mm), self_navigated=breathing.self_navigated)
    count = None if settings.further_modes == AUTO else settings.further_modes
    return replace(breathing, further_mm=further_signals_mm(breathing, signals, count)), changes_mm


def at_time_of_imaging(shifts_mm: RealArray, times_s: RealArray, lag_s: float) -> RealArray:
    """[beat, 3] by interpolation, for a trace that was measured `lag_s` late; negative if the iNAV comes first.

    With three or four beats to a breath, this is less exact than `self_track`.
    """
    known = np.flatnonzero(np.isfinite(shifts_mm).all(axis=1))
    known = known[np.unique(times_s[known], return_index=True)[1]]
    if len(known) < 2:
        return shifts_mm
    earlier_mm = CubicSpline(times_s[known], shifts_mm[known])((times_s - lag_s).clip(*times_s[known[[0, -1]]]))
    return np.where(np.isfinite(shifts_mm), earlier_mm, np.nan)


def _imaging_shifts_mm(
    problem: Problem, breathing: Breathing, heart: HeartRegion, signals: RealArray, recentre: bool,
    earlier_mm: Mapping[int, RealArray],
) -> Steps[RealArray]:  # fmt: skip
    """Return the shifts [beat, 3] during the imaging, from a coarse `problem` and `signals` [beat in use, signal].

    With `recentre`, the `heart` is found again in the imaging data, where fat is dark and does not draw it to the
    chest. `earlier_mm` has the change [3] that was found for some of the beats, and the search goes on from there.
    """
    used, shifts_mm = breathing.in_use, breathing.shifts_mm.copy()
    regressors = _orthonormal(np.column_stack([signals, shifts_mm[used]]))
    if (known := np.isin(used, list(earlier_mm))).mean() >= LEAST_KNOWN_SHARE:
        design = np.column_stack([np.ones(len(used)), regressors])
        changes_mm = np.array([earlier_mm[beat] for beat in used[known].tolist()])
        shifts_mm[used] += regressors @ np.linalg.lstsq(design[known], changes_mm, rcond=None)[0][1:]
    halves = [half.samples(translation(breathing).states[0]) for half in problem.data.split(2)]
    by_sample = (regressors.T.astype(np.float32)[:, np.searchsorted(used, half.beats)] for half in halves)
    weights = [backend.to_device_of(problem.model.coil_maps, each) for each in by_sample]
    heart = replace(heart, radius_mm=RADIUS_FACTOR * heart.radius_mm)
    image = problem.model.upsample(np.zeros(problem.grid.shape, np.complex64))
    for done in range(PASSES):
        state = translation(replace(breathing, shifts_mm=shifts_mm)).states[0]
        equations = problem.model.for_each(partial(problem.model.equation, state=state), halves)
        image = _improved(image, equations, 2 if done else 4)
        changes = [_back_projections(image, *equation, each) for equation, each in zip(equations, weights, strict=True)]
        on_host = backend.to_host(image)
        if recentre and not done:
            heart = recentred(heart, abs(on_host), problem.grid)
        halves_mm = _shifts_mm(np.array(changes), on_host, problem.grid, heart)
        step_mm = _cross_validated(halves_mm) / (1 - SHARE_ABSORBED_BY_IMAGE)
        yield (done + 1) / PASSES
        if not step_mm.any():
            break
        shifts_mm[used] += regressors @ step_mm
    return shifts_mm


def _improved(image: ComplexArray, equations: list[Equation], steps: int) -> ComplexArray:
    """Take `steps` of conjugate gradients on both halves of the readouts, from `image`."""
    (first, _), (second, _) = equations
    descent = LeastSquares(equations).descent(image).direction
    return image + conjugate_gradient(lambda x: first.normal(x) + second.normal(x), descent, steps)


def _back_projections(
    image: ComplexArray, sense: LinearOperator, data: ComplexArray, weights: RealArray
) -> ComplexArray:
    """Back-project one half's residual with each row of `weights`, to NumPy's [regressor, slice, phase, read]."""
    residual = data - sense.forward(image)
    return np.array([backend.to_host(2 * sense.adjoint(residual * each)) for each in weights])


def _orthonormal(columns: RealArray) -> RealArray:
    """Return regressors [row, regressor] with zero mean, unit variance and the span of `columns`."""
    columns = columns - columns.mean(axis=0)
    regressors, sizes, _ = np.linalg.svd(columns / columns.std(axis=0).clip(1e-12), full_matrices=False)
    kept: RealArray = regressors[:, sizes > 1e-3 * sizes[0]]
    return kept * np.sqrt(len(columns))


def _high_passed(images: ComplexArray, grid: Grid) -> ComplexArray:
    return images - np.asarray(ndimage.gaussian_filter(images, BROADEST_MM / grid.voxel_mm, axes=(-3, -2, -1)))


def _shifts_mm(changes: ComplexArray, image: ComplexArray, grid: Grid, heart: HeartRegion) -> RealArray:
    """Fit `change = -shift . grad(image) + gain image` over the heart, and return the shifts [half, regressor, 3].

    `changes` is [half, regressor, slice, phase, read]. Tissue that does not move with the heart changes in other ways
    too, and gets less weight in a second fit.
    """
    changes, image = _high_passed(changes, grid), _high_passed(image, grid)
    ball = soft_ball(heart, grid.axes_mm())
    near = ball > 0
    design = np.array([*(-slope[near] for slope in spatial_derivatives(image, grid.fov_mm)), image[near]])
    weights, changes = ball[near], changes[..., near]
    for _ in range(2):
        weighted = design.conj() * weights
        found: RealArray = (changes @ weighted.T).real @ np.linalg.pinv((weighted @ design.T).real)
        left = np.zeros(grid.shape)
        left[near] = (abs((changes - found @ design).mean(axis=0)) ** 2).sum(axis=0)
        left = ndimage.gaussian_filter(left, 1)[near] / ndimage.gaussian_filter(near.astype(float), 1)[near]
        weights = ball[near] / (1 + left / (np.median(left) or 1))
    return found[..., :3]


def _cross_validated(halves_mm: RealArray) -> RealArray:
    """Average the shifts [half, regressor, 3] along the principal directions in which each half predicts the other."""
    mean_mm: RealArray = halves_mm.mean(axis=0)
    step_mm = np.zeros_like(mean_mm)
    _, sizes_mm, directions = np.linalg.svd(mean_mm, full_matrices=False)
    for direction in directions[sizes_mm > NEGLIGIBLE_MM]:
        along_mm = halves_mm @ direction
        if predicts_better(np.square(along_mm - along_mm[::-1]).ravel(), np.square(along_mm).ravel()):
            step_mm += np.outer(mean_mm @ direction, direction)
    return step_mm
