"""How each beat differs at the centre: by a gain, and by a few patterns that breathing turns up and down."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from nrmc_core.arrays import ComplexArray, Mask, RealArray
from nrmc_core.centre.samples import Centre
from nrmc_core.centre.still import RIDGE, StillModel

MOST_PATTERNS = 6
BEATS_PER_PATTERN = 8
PATTERN_SIZE = 0.02
"""Expected, as a share of the signal."""
SWEEPS = 6
WORTHWHILE = 0.97
"""A further pattern must cut the held-out error to this share."""


@dataclass(frozen=True)
class BeatChanges:
    gains: ComplexArray
    """[row] relative to the whole scan."""
    signals: RealArray
    """[row, pattern] uncorrelated, the largest first, as shares of the signal. Held-out readouts set their number."""
    steady: ComplexArray
    """[sample, coil] the data without those gains and patterns."""


def beat_changes(centre: Centre, still: StillModel) -> BeatChanges:
    """By least squares, for the gains, the still object, the patterns and their amplitudes in turn."""
    fitted, rows = ~centre.held_out, centre.rows
    gains = _opening_gains(centre, still)
    data = centre.data / gains[rows, None]
    count = min(MOST_PATTERNS, len(gains) // BEATS_PER_PATTERN)
    if not count:
        return BeatChanges(gains, np.zeros((len(gains), 0)), data)

    functions = PATTERN_SIZE * still.functions[:, : centre.basis.count(PATTERN_SIZE)]
    by_row = [functions[part] * fitted[part, None] for part in _spans(centre)]
    grams = np.array([part.T @ part for part in by_row])
    moving, amplitudes = np.zeros_like(data), None
    for _ in range(SWEEPS):
        common = still.predict(data - moving)
        residual = data - common
        projections = np.array([part.T @ residual[span] for part, span in zip(by_row, _spans(centre), strict=True)])
        amplitudes = _principal(projections[:, :4].view(float) if amplitudes is None else amplitudes, count)
        patterns = _patterns(functions, grams, projections, amplitudes)
        terms = np.concatenate([patterns, common[:, None] * np.array([1, 1j])[:, None]], axis=1)
        weights = _by_beat_fit(centre, terms, residual, fitted)
        amplitudes, change = weights[:, :-2], 1 + weights[:, -2] + 1j * weights[:, -1]
        moving = np.einsum("sp,spc->sc", amplitudes[rows], patterns)
        gains = gains * change
        data = centre.data / gains[rows, None]

    signals, patterns = _by_size(weights[:, :-2], patterns)
    parts = np.cumsum(signals[rows][..., None] * patterns, axis=1)
    left = (data - common)[centre.held_out, None] - np.pad(parts[centre.held_out], [(0, 0), (1, 0), (0, 0)])
    errors = (abs(left) ** 2).sum(axis=(0, 2))
    rank = int(np.argmin(errors / WORTHWHILE ** np.arange(len(errors))))
    return BeatChanges(gains, signals[:, :rank] - signals[:, :rank].mean(axis=0), data - moving)


def gains_against(centre: Centre, data: ComplexArray, model: ComplexArray, used: Mask) -> ComplexArray:
    """[row] from the `used` samples of `data` and `model` [sample, coil]; 1 for a beat that has none."""
    products, energies = (centre.by_beat((model.conj() * each).sum(axis=1) * used) for each in (data, model))
    return np.divide(products, energies, out=np.ones_like(products), where=products != 0)


def _opening_gains(centre: Centre, still: StillModel) -> ComplexArray:
    """Beats whose phases differ widely would cancel in the model, so their leading coil's mean gives a start."""
    radii = np.linalg.norm(centre.cells(), axis=1)
    means = centre.by_beat(centre.data * np.exp(-((radii / 0.5) ** 2))[:, None])
    gains = np.exp(1j * np.angle(means @ np.linalg.svd(means, full_matrices=False)[2][0].conj()))
    for _ in range(2):
        model = still.predict(centre.data / gains[centre.rows, None])
        gains = gains_against(centre, centre.data, model, ~centre.held_out)
        gains /= np.median(abs(gains))
    return gains


def _spans(centre: Centre) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.searchsorted(centre.rows, np.arange(len(centre.beats) + 1)))]


def _principal(features: RealArray, count: int) -> RealArray:
    """[row, component] with zero mean and unit variance."""
    features = features.reshape(len(features), -1)
    components: RealArray = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)[0][:, :count]
    return components * np.sqrt(len(features))


def _patterns(functions: RealArray, grams: RealArray, projections: ComplexArray, amplitudes: RealArray) -> ComplexArray:
    """[sample, pattern, coil] from each beat's normal equations."""
    count, size = amplitudes.shape[1], functions.shape[1]
    pairs = np.tensordot(amplitudes[:, :, None] * amplitudes[:, None], grams, (0, 0))
    normal = pairs.transpose(0, 2, 1, 3).reshape(count * size, -1) + RIDGE * np.eye(count * size)
    right = np.tensordot(amplitudes, projections.view(float), (0, 0)).reshape(count * size, -1)
    solved = linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), right).reshape(count, size, -1)
    return np.tensordot(functions, solved, (1, 1)).view(complex)


def _by_beat_fit(centre: Centre, terms: ComplexArray, data: ComplexArray, used: Mask) -> RealArray:
    """[row, term] the real weights with which `terms` [sample, term, coil] give each beat's `data`."""
    parts = np.concatenate([terms, data[:, None]], axis=1).view(float) * used[:, None, None]
    products = centre.by_beat(parts @ parts.swapaxes(1, 2))
    normal = products[:, :-1, :-1] + RIDGE * np.eye(terms.shape[1])
    weights: RealArray = np.linalg.solve(normal, products[:, :-1, -1:])[..., 0]
    return weights


def _by_size(amplitudes: RealArray, patterns: ComplexArray) -> tuple[RealArray, ComplexArray]:
    """The same product, with patterns that are orthogonal and have a mean square of 1."""
    flat = patterns.swapaxes(0, 1).reshape(patterns.shape[1], -1)
    powers, axes = np.linalg.eigh((flat @ flat.conj().T).real / flat.shape[1])
    roots = np.sqrt(powers.clip(1e-20))
    scaled = amplitudes @ (axes * roots)
    turn = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)[2].T
    return scaled @ turn, np.einsum("spc,pq->sqc", patterns, (axes / roots) @ turn)
