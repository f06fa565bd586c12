"""The regularised image for given motion: the model, the regulariser and the solver, put together."""

from collections.abc import Callable, Sequence

from nrmc_core.arrays import ComplexArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.state import State
from nrmc_core.settings import SolveOptions
from nrmc_core.solvers.fista import Fista, LeastSquares
from nrmc_core.solvers.regularisers import relative_to_peak, wavelet_l1

LIPSCHITZ_GUESS = 1.6
"""Density weights and unit coil maps put the normal operator's norm near this."""


def solve_image(
    problem: Problem,
    states: Sequence[State],
    options: SolveOptions,
    initial: ComplexArray | None = None,
    on_step: Callable[[float], None] | None = None,
) -> ComplexArray:
    """[slice, phase, read] at end-expiration, on the problem's grid and device. `on_step` gets each residual."""
    least_squares = LeastSquares.of(*problem.stacked(states))
    wavelet = wavelet_l1(options.wavelet_weight, options.wavelet_shifts)
    regulariser = relative_to_peak(wavelet, least_squares.back_projection)
    return Fista(least_squares, regulariser, initial, LIPSCHITZ_GUESS).run(options.iterations, on_step)
