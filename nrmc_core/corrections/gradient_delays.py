"""The delay of each gradient against the ADC, found from how well the readouts agree at the centre of k-space."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.centre.beats import beat_changes
from nrmc_core.centre.samples import Centre
from nrmc_core.centre.still import StillModel
from nrmc_core.encoding.correction import Correction
from nrmc_core.journal import Journal
from nrmc_core.scan import Grid, Readouts, ScanSetup
from nrmc_core.sequence.response import GradientResponse, lead_in
from nrmc_core.settings import CorrectionOptions

MOST_STEPS = 8
SETTLED_US = 0.05
NEGLIGIBLE_US = 0.15
WORTHWHILE = 0.95
"""Delays must cut the held-out error to this share."""


def gradient_delays(setup: ScanSetup, options: CorrectionOptions) -> Correction | None:
    given = options.gradient_delays_us
    return GradientDelays(setup.noise, given) if any(given) or (not given and options.scanner_corrections) else None


class GradientDelays(Correction):
    def __init__(self, noise: ComplexArray | None, given_us: tuple[float, ...]) -> None:
        self._noise, self._given_us = noise, given_us

    def correct_readouts(self, imaging: Mapping[int, Readouts], grid: Grid, journal: Journal) -> Mapping[int, Readouts]:
        delays_us = np.array(self._given_us) if self._given_us else find_delays_us(imaging, grid, self._noise)
        if delays_us is None:
            return imaging
        journal.infer("gradient_delays_us", delays_us.round(2))
        response = GradientResponse.of_delays(delays_us)
        return {beat: response.apply(part) for beat, part in imaging.items()} if delays_us.any() else imaging


class _Try(NamedTuple):
    delays_us: RealArray
    model: StillModel
    misfit: float
    held_out_error: float


def find_delays_us(imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None) -> RealArray | None:
    """[3] for x, y and z; zeros if none are borne out, and None if the scan cannot show them.

    Gauss-Newton steps on the three, with the object projected out.
    """
    centre = Centre.of(imaging, grid, noise)
    if centre is None or centre.surroundings.sample_times_s is None:
        return None
    stated = StillModel(centre, centre.cells())
    data = beat_changes(centre, stated).steady

    def attempt(delays_us: RealArray) -> _Try:
        model = StillModel(centre, _cells(centre, delays_us)) if delays_us.any() else stated
        left, held_out = data - model.predict(data), centre.held_out
        return _Try(delays_us, model, np.vdot(data[~held_out], left[~held_out]).real, np.sum(abs(left[held_out]) ** 2))

    undelayed = best = attempt(np.zeros(3))
    if lead_us := _lead_us(centre.surroundings):
        # A first sample that was taken before the gradients began is a minimum of its own.
        best = min(best, attempt(np.full(3, lead_us)), key=lambda each: each.held_out_error)
    step_us = _step_us(centre, data, best)
    for _ in range(MOST_STEPS):
        if abs(step_us).max() < SETTLED_US:
            break
        if (trial := attempt(best.delays_us + step_us)).misfit < best.misfit:
            best, step_us = trial, _step_us(centre, data, trial)
        else:
            step_us = step_us / 3
    borne_out = best.held_out_error < WORTHWHILE * undelayed.held_out_error
    return best.delays_us if borne_out and abs(best.delays_us).max() > NEGLIGIBLE_US else np.zeros(3)


def _cells(centre: Centre, delays_us: RealArray) -> RealArray:
    return centre.cells(GradientResponse.of_delays(delays_us).apply(centre.surroundings))


def _step_us(centre: Centre, data: ComplexArray, at: _Try) -> RealArray:
    slopes, fitted = at.model.slopes(data), ~centre.held_out
    speeds = [(_cells(centre, at.delays_us + way) - _cells(centre, at.delays_us - way)) / 0.2 for way in np.eye(3) / 10]
    terms = np.concatenate([*(np.einsum("sa,sac->sc", speed, slopes) for speed in speeds), data], axis=1)
    unexplained = terms - at.model.predict(terms)
    left, right = (each[fitted].reshape(-1, 4, data.shape[1]) for each in (terms, unexplained))
    products = np.tensordot(left.conj(), right, ((0, 2), (0, 2))).real
    # A gradient that the trajectory does not use keeps its delay.
    step_us: RealArray = np.linalg.lstsq(products[:3, :3], products[:3, 3], rcond=1e-4)[0]
    return step_us


def _lead_us(readouts: Readouts) -> float:
    """The time by which the stated trajectory has left the centre before its first sample; 0 if it does not."""
    starts = (np.cumsum(readouts.lengths) - readouts.lengths)[readouts.lengths > 1]
    if readouts.sample_times_s is None or not len(starts):
        return 0.0
    samples = lead_in(readouts.trajectory_per_mm[[starts, starts + 1]])
    dwell_s = float(readouts.sample_times_s[starts[0] + 1] - readouts.sample_times_s[starts[0]])
    return 1e6 * dwell_s * samples if 0.05 < samples < np.inf else 0.0
