"""How each beat differs at the centre of k-space: by a gain, and by a few patterns that follow the breathing.

Beat b gives `y_b(k) = g_b (p_0(k) + sum_j s_bj p_j(k))` in each coil. The model is bilinear, and Gauss-Newton fits the
gains g and the signals s, with the patterns p projected out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, Mask, RealArray
from nrmc_core.corrections.centre.basis import Basis, any_object
from nrmc_core.corrections.centre.by_beat import fit_alone, fit_each_beat, gain_columns, signal_of
from nrmc_core.corrections.centre.model import (
    CentreModel,
    Regressor,
    breathing_regressors,
    sizes_of,
    within_beat_regressors,
)
from nrmc_core.corrections.centre.samples import Centre
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.quality.cross_validation import predicts_better

RADIUS_CELLS = 1.5
"""The radius of the centre, in cycles per field of view. It is a judgement: within it, breathing is nearly linear."""
MOST_SAMPLES, SAMPLES_PER_BEAT = 5000, 36
"""The samples that are fitted: the first in all, or the second for each beat if that is more. Both are judgements that
give several for each unknown."""
MOST_PATTERNS, BEATS_PER_PATTERN = 6, 8
"""The most patterns, and the beats that each needs. Both are judgements. Six is also the most modes of the motion."""
RENEWAL = 1.25
"""Further patterns are tried again once the beats have grown by this factor. It is a judgement that saves time."""
MOST_STEPS, SETTLED = 4, 0.95
"""A fit ends after so many steps, or with one that leaves over this share of the held-out error. Both are
judgements."""
NEAR_CELLS = 0.5
"""The width of the mean that gives the opening gains. Within half a cell, the object's signal keeps its sign."""
LEAST_PASSING = 0.8
"""The least share of the beats that must pass the centre. It is a judgement. Where more miss it, as in a stack whose
partitions are its outer loop, the beats cannot be compared."""


@dataclass(frozen=True)
class BeatChanges:
    """The result of `analyse_beats`. A row is one beat."""

    beats: IntArray
    """[row] indices in the scan, rising."""
    gains: ComplexArray
    """[row] relative to the whole scan."""
    gain_errors: ComplexArray
    """[row] the log of the gain that the held-out readouts still show."""
    signals: RealArray
    """[row, pattern] uncorrelated, the largest first, as shares of the signal. Held-out readouts set their number."""
    fitted_gains: ComplexArray
    """[row] the factor by which the fit changed its opening guess. A later analysis starts from these, since the scale
    and the phase of `gains` differ from one analysis to the next."""
    patterns_due: float
    """The number of beats at which further patterns are to be tried again."""


class _Fit(NamedTuple):
    gains: ComplexArray
    signals: RealArray
    left: ComplexArray
    """[sample, coil] the residual."""


def analyse_beats(
    imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None, earlier: BeatChanges | None,
    briefly: bool = False,
) -> BeatChanges | None:  # fmt: skip
    """Fit each beat's gain and signals. Returns None if the centre is too thinly sampled to tell.

    To go on from an `earlier` analysis of the same scan saves most of the work. `briefly` then takes one step, and
    tries no new pattern.
    """
    basis = any_object(tuple(n > 1 for n in grid.shape), RADIUS_CELLS)
    centre = Centre.of(imaging, grid, noise, basis, max(MOST_SAMPLES, SAMPLES_PER_BEAT * len(imaging)))
    if centre is None or len(imaging) < 2 or _passing(centre).mean() < LEAST_PASSING:
        return None
    fitter, opening, due = _Fitter(centre, basis), _opening_gains(centre), earlier.patterns_due if earlier else 0.0
    start = (opening, np.zeros((len(imaging), 0))) if earlier is None else fitter.extended(earlier, opening)
    best = fitter.improved(*start)
    if earlier is None or not briefly:
        best = fitter.converged(best)
        if len(imaging) >= due:
            best, due = fitter.with_further_patterns(best), RENEWAL * len(imaging)
    data = centre.data / best.gains[centre.rows, None] * centre.held_out[:, None]
    products, energies = (centre.by_beat((data.conj() * each).sum(axis=1)) for each in (best.left, data))
    errors = products / energies.real.clip(1e-30)
    return BeatChanges(centre.beats, best.gains, errors, best.signals, best.gains / opening, due)


def centre_signals(imaging: Mapping[int, Readouts], grid: Grid, earlier: BeatChanges | None) -> RealArray | None:
    """[row, pattern] the `signals` of whitened readouts. An `earlier` analysis of the same beats is taken as it is."""
    is_known = earlier is not None and earlier.beats.tolist() == sorted(imaging)
    changes = earlier if is_known else analyse_beats(imaging, grid, None, earlier)
    return None if changes is None else changes.signals


class _Fitter:
    """Fits the gains and the signals of one `Centre`."""

    def __init__(self, centre: Centre, basis: Basis) -> None:
        self._centre, self._basis, self._functions = centre, basis, basis.values(basis.waves(centre.cells()))
        self._steady = [*within_beat_regressors(centre), Regressor(centre.times, 0.02)]

    def converged(self, fit: _Fit) -> _Fit:
        for _ in range(MOST_STEPS):
            earlier, fit = fit, self.improved(fit.gains, fit.signals)
            if self._errors(fit).sum() > SETTLED * self._errors(earlier).sum():
                break
        return fit

    def _errors(self, fit: _Fit) -> RealArray:
        """The squared error of each held-out sample. By readout, a pattern that a few beats show could never pass."""
        errors: RealArray = np.sum(abs(fit.left[self._centre.held_out]) ** 2, axis=1)
        return errors

    def with_further_patterns(self, best: _Fit) -> _Fit:
        """Add one pattern at a time, for as long as each passes the held-out test."""
        while best.signals.shape[1] < min(MOST_PATTERNS, len(best.gains) // BEATS_PER_PATTERN):
            further = _next_signal(self._centre, self._functions, best.left)
            trial = self.converged(self.improved(best.gains, np.column_stack([best.signals, further])))
            is_better = predicts_better(self._errors(trial), self._errors(best))
            if not (is_better and self._basis.count(trial.signals[:, -1].std())):
                break
            best = trial
        return best

    def extended(self, earlier: BeatChanges, opening: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """Return the gains and the signals to start from. A new beat's are fitted to the `earlier` beats' patterns."""
        centre, known = self._centre, np.isin(self._centre.beats, earlier.beats)
        gains, signals = opening.copy(), np.zeros((len(known), earlier.signals.shape[1]))
        kept = np.isin(earlier.beats, centre.beats)
        gains[known], signals[known] = gains[known] * earlier.fitted_gains[kept], earlier.signals[kept]
        if known.all() or not known.any():
            return gains, signals[:, : signals.shape[1] * known.any()]
        data, sizes = centre.data / gains[centre.rows, None], sizes_of(signals)
        model = self._model(replace(centre, held_out=centre.held_out | ~known[centre.rows]), signals)
        predicted, patterns = self._predicted(model, data)
        columns = np.concatenate([gain_columns(predicted), patterns], axis=1)
        steps = fit_alone(centre, columns, data - predicted) * ~known[:, None]
        change = 1 + steps[:, 0] + 1j * steps[:, 1]
        return gains * change, signals + steps[:, 2:] * sizes / abs(change[:, None]).clip(0.1)

    def improved(self, gains: ComplexArray, signals: RealArray) -> _Fit:
        """Take one Gauss-Newton step."""
        centre = self._centre
        model, data = self._model(centre, signals), centre.data / gains[centre.rows, None]
        predicted, patterns = self._predicted(model, data)
        # What a pattern has in common with the object is a gain.
        common = np.tensordot(patterns, predicted.conj(), ((0, 2), (0, 1))) / np.vdot(predicted, predicted)
        columns = np.concatenate([gain_columns(predicted), patterns - common[:, None] * predicted[:, None]], axis=1)
        steps = fit_each_beat(centre, columns, data, model.unexplained, signals)
        left = model.unexplained(data - signal_of(centre, columns, steps))
        signals, change = signals / sizes_of(signals), steps[:, 0] + 1j * steps[:, 1]
        gains = gains * (1 + change + signals @ common)
        return _Fit(gains, _by_size(signals + steps[:, 2:], columns[:, 2:]), left)

    def _model(self, centre: Centre, signals: RealArray) -> CentreModel:
        regressors = [*self._steady, *breathing_regressors(centre, signals)]
        return CentreModel(centre, self._basis, self._functions, regressors)

    def _predicted(self, model: CentreModel, data: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return the model's values [sample, coil], and the breathing's patterns [sample, pattern, coil]."""
        coefficients = model.coefficients(data)
        return model.predict(coefficients).astype(complex), model.patterns(coefficients)[:, 1 + len(self._steady) :]


def _passing(centre: Centre) -> Mask:
    """[row] whether the beat has samples within the centre."""
    return np.bincount(centre.rows, minlength=len(centre.beats)) > 0


def _opening_gains(centre: Centre) -> ComplexArray:
    """Guess the gains from each beat's mean near the very centre, or else beats of opposite phase would cancel."""
    radii = np.linalg.norm(centre.cells(), axis=1)
    weights = np.exp(-((radii / NEAR_CELLS) ** 2))
    means = centre.by_beat(centre.data * weights[:, None]) / centre.by_beat(weights).clip(1e-30)[:, None]
    gains = means @ np.linalg.svd(means, full_matrices=False)[2][0].conj()
    passing = np.flatnonzero(_passing(centre))
    gains = gains[passing[np.searchsorted(passing, np.arange(len(gains))).clip(max=len(passing) - 1)]]
    return np.where(gains == 0, 1, gains / (np.median(abs(gains)) or 1))


def _next_signal(centre: Centre, functions: RealArray, left: ComplexArray) -> RealArray:
    """Guess a further signal [row]: the first principal component of the residual, in the smoothest functions."""
    smooth = functions[:, :4] / functions[:, :4].std(axis=0).clip(1e-30) * ~centre.held_out[:, None]
    features = centre.by_beat(smooth[..., None] * left[:, None]).reshape(len(centre.beats), -1).view(float)
    time_courses = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)[0]
    time_course: RealArray = time_courses[:, 0] * np.sqrt(len(time_courses)) * left.std() / 2
    return time_course


def _by_size(weights: RealArray, patterns: ComplexArray) -> RealArray:
    """Rotate the `weights` [row, pattern] into principal components, for orthogonal patterns of unit power."""
    if not weights.size:
        return weights
    flat = patterns.swapaxes(0, 1).reshape(patterns.shape[1], -1)
    powers, axes = np.linalg.eigh((flat @ flat.conj().T).real / flat.shape[1])
    scaled = (weights - weights.mean(axis=0)) @ (axes * np.sqrt(powers.clip(0)))
    time_courses, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    signals: RealArray = time_courses * sizes
    return signals
