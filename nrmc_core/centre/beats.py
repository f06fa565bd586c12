"""How each beat differs at the centre: by a gain, and by a few patterns that breathing turns up and down."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.centre.basis import any_object
from nrmc_core.centre.by_beat import fit_each_beat, gain_columns, signal_of
from nrmc_core.centre.model import CentreModel, Term, within_beat
from nrmc_core.centre.samples import Centre
from nrmc_core.scan import Grid, Readouts

RADIUS_CELLS = 1.5
MOST_SAMPLES = 5000
SAMPLES_PER_BEAT = 36
MOST_PATTERNS = 6
BEATS_PER_PATTERN = 8
WORTHWHILE = 0.98
"""A further pattern must cut the held-out error to this share."""
NEAR_CELLS = 0.5


@dataclass(frozen=True)
class BeatChanges:
    beats: IntArray
    """[row] indices in the scan, rising."""
    gains: ComplexArray
    """[row] relative to the whole scan."""
    gain_errors: ComplexArray
    """[row] the log of the gain that the held-out readouts still show."""
    signals: RealArray
    """[row, pattern] uncorrelated, the largest first, as shares of the signal. Held-out readouts set their number."""


class _Fit(NamedTuple):
    gains: ComplexArray
    signals: RealArray
    left: ComplexArray
    """[sample, coil] what is not explained."""


def beat_changes(imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None) -> BeatChanges | None:
    """None if the centre is too thinly sampled to tell."""
    basis = any_object(tuple(n > 1 for n in grid.shape), RADIUS_CELLS)
    centre = Centre.of(imaging, grid, noise, basis, max(MOST_SAMPLES, SAMPLES_PER_BEAT * len(imaging)))
    if centre is None or len(imaging) < 2:
        return None
    functions, rows = basis.values(basis.waves(centre.cells())), centre.rows
    steady = [*within_beat(centre), Term(centre.times, 0.02)]

    def improved(gains: ComplexArray, signals: RealArray) -> _Fit:
        """One Gauss-Newton step."""
        sizes = signals.std(axis=0).clip(1e-9)
        terms = [Term(course[rows] / size, size) for course, size in zip(signals.T, sizes, strict=True)]
        model, data = CentreModel(centre, basis, functions, [*steady, *terms]), centre.data / gains[rows, None]
        coefficients = model.coefficients(data)
        patterns, predicted = model.patterns(coefficients)[:, 1 + len(steady) :], model.predict(coefficients)
        # What a pattern has in common with the object is a gain.
        common = np.tensordot(patterns, predicted.conj(), ((0, 2), (0, 1))) / np.vdot(predicted, predicted)
        columns = np.concatenate([gain_columns(predicted), patterns - common[:, None] * predicted[:, None]], axis=1)
        steps = fit_each_beat(centre, columns, data, model.unexplained, signals)
        left = model.unexplained(data - signal_of(centre, columns, steps))
        signals, change = signals / sizes, steps[:, 0] + 1j * steps[:, 1]
        gains = gains * (1 + change + signals @ common)
        return _Fit(gains, _by_size(signals + steps[:, 2:], columns[:, 2:]), left)

    def error(fit: _Fit) -> float:
        return float(np.sum(abs(fit.left[centre.held_out]) ** 2))

    best = improved(*improved(_opening_gains(centre), np.zeros((len(imaging), 0)))[:2])
    for _ in range(min(MOST_PATTERNS, len(imaging) // BEATS_PER_PATTERN)):
        signals = np.column_stack([best.signals, _next_signal(centre, functions, best.left)])
        trial = improved(*improved(best.gains, signals)[:2])
        if not (error(trial) < WORTHWHILE * error(best) and basis.count(trial.signals[:, -1].std())):
            break
        best = trial
    data = centre.data / best.gains[rows, None] * centre.held_out[:, None]
    products, energies = (centre.by_beat((data.conj() * each).sum(axis=1)) for each in (best.left, data))
    return BeatChanges(centre.beats, best.gains, products / energies.real.clip(1e-30), best.signals)


def _opening_gains(centre: Centre) -> ComplexArray:
    """From each beat's mean near the very centre. Beats of widely different phase would cancel in a model."""
    radii = np.linalg.norm(centre.cells(), axis=1)
    weights = np.exp(-((radii / NEAR_CELLS) ** 2))
    means = centre.by_beat(centre.data * weights[:, None]) / centre.by_beat(weights).clip(1e-30)[:, None]
    gains = means @ np.linalg.svd(means, full_matrices=False)[2][0].conj()
    return np.where(gains == 0, 1, gains / (np.median(abs(gains)) or 1))


def _next_signal(centre: Centre, functions: RealArray, left: ComplexArray) -> RealArray:
    """[row] a first guess: the main way in which what is `left` differs between beats, in the smoothest functions."""
    smooth = functions[:, :4] / functions[:, :4].std(axis=0).clip(1e-30) * ~centre.held_out[:, None]
    features = centre.by_beat(smooth[..., None] * left[:, None]).reshape(len(centre.beats), -1).view(float)
    courses = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)[0]
    course: RealArray = courses[:, 0] * np.sqrt(len(courses)) * left.std() / 2
    return course


def _by_size(weights: RealArray, patterns: ComplexArray) -> RealArray:
    """[row, pattern] the `weights`, less their mean, for orthogonal patterns with a mean square of 1."""
    if not weights.size:
        return weights
    flat = patterns.swapaxes(0, 1).reshape(patterns.shape[1], -1)
    powers, axes = np.linalg.eigh((flat @ flat.conj().T).real / flat.shape[1])
    scaled = (weights - weights.mean(axis=0)) @ (axes * np.sqrt(powers.clip(0)))
    courses, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    signals: RealArray = courses * sizes
    return signals
