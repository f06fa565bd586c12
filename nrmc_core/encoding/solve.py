"""The regularised image for given motion: the model, the regulariser and the solver, put together.

The normal operator's eigenvalues spread about 1 by aliasing: that of the readouts, which the coils lessen, and that of
the warps, which move each state's samples out of their even pattern. Little of the spread is diagonal, so there is no
preconditioner. A second plain step would take the first's aliasing for signal, and dim the vessels as it removes that.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from nrmc_core.arrays import ComplexArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.sampling import Sampling, detail_beyond
from nrmc_core.encoding.state import State
from nrmc_core.operators.resample import resample, resample_smooth
from nrmc_core.operators.separable import blurred
from nrmc_core.options import AUTO
from nrmc_core.runtime import backend
from nrmc_core.runtime.steps import Steps, all_at_once, share_of
from nrmc_core.settings import SolveOptions
from nrmc_core.solvers.fista import Fista
from nrmc_core.solvers.regularisers import relative_to_peak, wavelet_l1
from nrmc_core.solvers.shrinkage import NoiseShrinkage

LIPSCHITZ_GUESS = 1.6
"""Density weights and unit coil maps put the normal operator's diagonal near 1, and aliasing its norm near this."""
MOST_STEPS = 20
"""Measured data never fit the model exactly, and further steps turn the difference into ringing. On a measured heart
with 25 spokes, later steps predicted held-out spokes worse."""
RISES_TO_STOP = 3
"""The solve also ends once the residual has risen in so many steps in a row: the shrinkage then takes more from the
image than a step adds. Fewer would not do, since the residual wavers after the first, long step."""
ALIASED_SHARE = 0.25
"""The share of a step's energy that comes back as aliasing, where k-space is fully sampled. It is a rough figure for
cones."""
FULL_COVERAGE = 0.9
"""From this coverage on, k-space counts as fully sampled. It is a judgement that allows for a few beats left out."""
NEGLIGIBLE_ALIASING = 0.5
"""A single step suffices if its aliasing has under this share of the noise's energy. It is a judgement: the image's
error is then at most 22% above the noise alone."""
LARGEST_LAST_CHANGE = 0.02
"""Otherwise the solve ends with a step that has under this share of the noise's energy. It is a judgement: such a step
changes the error by about 1%."""
LEAST_NOISE = 3e-3
"""The noise is taken to be at least this share of the image, or else noise-free data would never settle. It is a
judgement of what the eye can see."""
LEAST_VOXEL_RATIO = 3.0
"""A stage on a middle matrix must have so many times fewer voxels to be worth its set-up. It is a judgement."""
MIDDLE_STEPS = 3
"""The steps on that matrix. With `LEAST_VOXEL_RATIO`, they cost at most one on the whole matrix."""
MIDDLE_FINENESS = 1.19, 1.41, 1.68, 2.0
"""The matrices to choose from, relative to the start's: an octave in four equal steps."""
MIDDLE_MARGIN = 1.3
"""The safety factor on the detail that a middle matrix would lack. It is a judgement: one that is too fine costs
little, and one that is too coarse a whole further pass."""
DETAIL_SURVIVING_THRESHOLD = 0.9
"""A step changes the image by up to this share of the detail that its start lacks, since the threshold removes the
rest. It is a rough upper figure, which bears only on the time."""
PHASE_SMOOTHING_MM = 6.0
"""The distance over which the image's phase is taken to be smooth. It is a judgement of about two coronary widths."""


class Solution(NamedTuple):
    """What a solve returns."""

    image: ComplexArray
    """[slice, phase, read] at end-expiration, on the problem's grid and device."""
    residuals: list[float]
    """Relative to the data, after each step. A last step that is not checked has an estimate."""
    settled: bool
    """Whether its last step changed little beside the noise. If not, its `residuals` tell whether it has converged."""


def solve_image(problem: Problem, states: Sequence[State], options: SolveOptions) -> ComplexArray:
    """Return the image [slice, phase, read] of `solve`, on the problem's device."""
    return all_at_once(solve(problem, states, options)).image


def solve_quickly(
    problem: Problem, states: Sequence[State], options: SolveOptions, most_voxels: float
) -> Steps[Solution]:
    """A rough image in one pass over the data. A matrix over `most_voxels` is interpolated from one of so many."""
    # The steps of a plain threshold are shorter, so it takes two.
    options = replace(options, iterations=1 if options.wavelet_weight == AUTO else 2, wavelet_shifts=1)
    grid, coarse = problem.grid, problem
    if math.prod(grid.shape) > most_voxels:
        coarse = problem.coarsened((math.prod(grid.fov_mm) / most_voxels) ** (1 / 3))
    solution = yield from solve(coarse, states, options, check_last=False)
    return solution._replace(image=problem.model.upsample(solution.image))


def solve_by_stages(
    problem: Problem, states: Sequence[State], options: SolveOptions, start: ComplexArray | None
) -> Steps[Solution]:
    """Like `solve`. If a much coarser `start` needs several steps, it takes them on a middle matrix first.

    Aliasing stays near its source in k-space, so the whole matrix is then often left with a single step.
    """
    is_automatic = options.iterations == options.wavelet_weight == AUTO
    voxel_mm = is_automatic and start is not None and _middle_voxel_mm(problem, states, start, options.stop_leeway)
    if not voxel_mm:
        return (yield from solve(problem, states, options, start))
    quick = replace(options, iterations=MIDDLE_STEPS, wavelet_shifts=min(options.wavelet_shifts, 2))
    middle = yield from share_of(solve(problem.coarsened(voxel_mm), states, quick, start, check_last=False), 0, 0.3)
    return (yield from share_of(solve(problem, states, options, middle.image), 0.3, 1))


def _middle_voxel_mm(
    problem: Problem, states: Sequence[State], start: ComplexArray, noise_multiple: float
) -> float | None:
    """Return the largest voxel that leaves the whole matrix one step, or else the least; None if none would help.

    This is a forecast of `_is_settled`. If it errs, that costs only time.
    """
    grid, start_mm = problem.grid, problem.voxel_mm_of(start)
    voxels_mm = [start_mm / fineness for fineness in MIDDLE_FINENESS]
    if math.prod(grid.shape) < LEAST_VOXEL_RATIO * math.prod(grid.coarsened(voxels_mm[-1]).shape):
        return None
    if Sampling.of(problem.data, states).coverage >= FULL_COVERAGE:
        details = detail_beyond(problem.data, [start_mm, *voxels_mm])
        for voxel_mm, detail in zip([None, *voxels_mm], details, strict=True):
            change = DETAIL_SURVIVING_THRESHOLD * detail * (MIDDLE_MARGIN if voxel_mm else 1)
            if ALIASED_SHARE * change <= NEGLIGIBLE_ALIASING * noise_multiple:
                return voxel_mm
    return voxels_mm[-1]


def solve(
    problem: Problem,
    states: Sequence[State],
    options: SolveOptions,
    start: ComplexArray | None = None,
    check_last: bool = True,
) -> Steps[Solution]:
    """Minimise `sum_j |A_j x - y_j|^2 / 2 + lambda |wavelet(x)|_1` by FISTA, from a `start` on any matrix or from zero.

    With an automatic weight, a shrinkage that follows the noise takes the place of the soft threshold. Each step's
    length is checked in the pass over the data that the next step needs, so `check_last` costs a further pass.
    """
    weight, count, predictions = options.wavelet_weight, options.iterations, None
    if weight == AUTO and start is not None and problem.is_much_finer_than(start):
        predictions = problem.predictions(start, states)  # First, so that two sets of operators are never held.
    initial = None if start is None else problem.model.upsample(start)
    least_squares = problem.least_squares(states)
    shrinkage = sampling = None
    if AUTO in (weight, count):
        sampling = Sampling.of(problem.data, states)
        shrinkage = NoiseShrinkage(
            _smooth_phase(least_squares.back_projection if start is None else start, problem),
            sampling.noise,
            options.wavelet_shifts,
        )
    if shrinkage and weight == AUTO:
        first = None if predictions is None else least_squares.descent_from(predictions)
        # Aliasing is shrunk away like noise, so the first step can have the length that the diagonal asks for.
        solver = Fista(least_squares, shrinkage, initial, lipschitz=1.0, strict=False, at_initial=first)
    else:
        prox = relative_to_peak(wavelet_l1(float(weight), options.wavelet_shifts), least_squares.back_projection)
        solver = Fista(least_squares, prox, initial, LIPSCHITZ_GUESS)

    residuals: list[float] = []
    steps, settled = MOST_STEPS if count == AUTO else count, solver.no_signal
    while len(residuals) < steps and not settled:
        if shrinkage and (weight == AUTO or not residuals):
            shrinkage.observe(solver.descent)
        solver.propose()
        if count == AUTO and shrinkage and sampling:
            settled = _is_settled(solver, shrinkage.noise_energy, sampling, options.stop_leeway, first=not residuals)
        if not settled and (check_last or len(residuals) + 1 < steps):
            solver.check()
            solver.lipschitz = max(solver.lipschitz, LIPSCHITZ_GUESS)
        residuals.append(solver.residual)
        yield 1 - 0.6 ** len(residuals) if count == AUTO else len(residuals) / steps
        if count == AUTO and _keeps_rising(residuals):
            break
    return Solution(solver.x, residuals, settled)


def _keeps_rising(residuals: Sequence[float]) -> bool:
    return sum(later > earlier for earlier, later in pairwise(residuals[-RISES_TO_STOP - 1 :])) == RISES_TO_STOP


def _smooth_phase(image: ComplexArray, problem: Problem) -> ComplexArray:
    """Return the smooth phase of an image on any matrix, as unit factors on the problem's.

    The threshold blurs the imaginary part most. So any phase that the coil maps leave would pass for off-resonance.
    """
    coarse = problem.grid.coarsened(PHASE_SMOOTHING_MM / 2)
    smooth = blurred(
        resample(backend.to_device_of(problem.model.coil_maps, image), coarse.shape),
        PHASE_SMOOTHING_MM / coarse.voxel_mm,
    )
    smooth = resample_smooth(smooth / (float(abs(smooth).max()) or 1), problem.grid.shape)
    smooth += 1e-6  # Where there is nothing, the factor is 1.
    smooth /= backend.namespace(smooth).maximum(abs(smooth), 1e-12)
    return smooth


def _is_settled(solver: Fista, noise_energy: float, sampling: Sampling, noise_multiple: float, first: bool) -> bool:
    """Whether further steps would change little beside the noise, whose energy is scaled by `noise_multiple`."""
    allowed = noise_multiple * max(noise_energy, LEAST_NOISE**2 * float(backend.dot(solver.x, solver.x)))
    if first and solver.lipschitz == 1 and sampling.coverage >= FULL_COVERAGE:
        # Such a step is the gridding reconstruction of what the start lacked: unbiased, but for its aliasing.
        return ALIASED_SHARE * solver.change_energy <= NEGLIGIBLE_ALIASING * allowed
    # What is not sampled comes back only a little at a time.
    return solver.change_energy <= LARGEST_LAST_CHANGE * min(sampling.coverage, 1) ** 3 * allowed
