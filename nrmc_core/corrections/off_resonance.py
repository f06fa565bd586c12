"""Water's frequency: its centre and a smooth field, found at the image's edges and undone by conjugate phase.

It acts on the solved image, so the field is taken not to change with the breath.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.corrections import edges
from nrmc_core.data.scan import Grid, Scan
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.timing import Timing, mirrored
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.options import AUTO
from nrmc_core.quality.cross_validation import predicts_better, predicts_clearly_better
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime import backend
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import CorrectionOptions

FIELD_VOXEL_MM = 8.0
"""The spacing at which the field is held. It is well below the breadth of its features."""
MOST_BLOCKS, FEWEST_BLOCKS = 500, 20
"""The blocks that are smoothed. Both are judgements: the cost grows with the cube of the first, and fewer than the
second cannot map a chest."""
CENTRE_HZ, FIELD_HZ, FIELD_MM = 60.0, 40.0, 45.0
"""The prior: the error of the centre frequency, and the size and the breadth of the field's features. They are
judgements for a shimmed heart at 1.5 T."""
LEAST_ERROR_HZ = 4.0
"""No block is trusted to better than this, since its model is only of first order. It is a judgement."""
PASSES = 2
"""The edges show a frequency well only once most of it is undone, so the search is repeated on its own result."""
NEGLIGIBLE_CYCLES = 0.03
"""A field that turns the signal by less over a readout is left. That is 11 degrees at the edge of k-space."""
MOST_CYCLES = 2.0
"""The most that is undone over a readout. It is a judgement of where conjugate phase ceases to hold."""
TOLERANCE = 5e-3
"""The size of the first term that the Chebyshev series leaves out. It is half of the NUFFT's default error."""
MAP_READINGS = {
    -1: "negated",
    1 / math.tau: "read as radians per second",
    -1 / math.tau: "negated, and read as radians per second",
    0: "left out",
}
"""The factors that mend a field map of another convention, or of another scan."""
CLEARLY_LESS = 0.9
"""Another reading must leave under this share of the imaginary part's energy. It is a judgement: fat and the coil maps
leave some too, which a wrong field may happen to lessen a little."""


def off_resonance_for(scan: Scan, options: CorrectionOptions) -> Correction | None:
    """Return the correction for this scan, or None if it does not apply."""
    offset_hz = options.off_resonance_hz
    search, offset_hz = offset_hz == AUTO and options.searches, 0.0 if offset_hz == AUTO else offset_hz
    if not (search or offset_hz or scan.field_map_hz is not None):
        return None
    return OffResonance(scan.field_map_hz, offset_hz, search, options.searches)


@dataclass(frozen=True, eq=False)
class OffResonance(Correction):
    map_hz: RealArray | None
    offset_hz: float
    search: bool
    """Whether to search for what the map and the offset leave."""
    tests_map: bool

    def correct_image(self, image: ComplexArray, timing: Timing, journal: Journal) -> ComplexArray:
        if not timing.times_s.any():
            return image
        coarse, coarse_timing = timing.coarsened(image, edges.VOXEL_MM)
        nodes = timing.grid.coarsened(FIELD_VOXEL_MM / (1 if self.map_hz is None else 2))
        field_hz = np.full(nodes.shape, self.offset_hz, np.float32)
        if self.map_hz is not None:
            map_hz = resample_smooth(self.map_hz, nodes.shape)
            field_hz += map_hz * (_factor_of(map_hz, field_hz, coarse, coarse_timing, journal) if self.tests_map else 1)
        # Whole spokes turn a frequency into a shift, which edges do not show.
        if self.search and np.std(timing.times_s + mirrored(timing.times_s)) > timing.times_s.std():
            field_hz += _estimated_field_hz(conjugate_phase(coarse, field_hz, coarse_timing), coarse_timing, nodes)
        mean_hz, spread_hz = _where_bright(field_hz, coarse)
        journal.infer("off_resonance_hz", {"mean": round(mean_hz, 1), "spread": round(spread_hz, 1)})
        return conjugate_phase(image, field_hz, timing)


def _factor_of(map_hz: RealArray, offset_hz: RealArray, image: ComplexArray, timing: Timing, journal: Journal) -> float:
    """Return the one of the `MAP_READINGS` that leaves the `image` most nearly real, and warn unless that is 1.

    A wrong field turns edges into the imaginary part. The map stands unless the data clearly speak against it.
    """
    left = {
        factor: edges.imaginary_energies(conjugate_phase(image, offset_hz + factor * map_hz, timing), timing.grid)
        for factor in (1, *MAP_READINGS)
    }
    best = min(left, key=lambda factor: left[factor].sum())
    if not predicts_clearly_better(left[best], left[1], CLEARLY_LESS):
        return 1
    journal.warn(Code.FIELD_MAP_CHANGED, f"field_map_file, as given, blurs the image. It is {MAP_READINGS[best]}.")
    return best


def conjugate_phase(image: ComplexArray, field_hz: RealArray, timing: Timing) -> ComplexArray:
    """Demodulate each voxel at its own frequency: `x(r) = sum_k X(k) exp(2 pi i (k . r + f(r) t(k)))`.

    A Chebyshev series in t makes that a few FFTs, by the Jacobi-Anger expansion. `field_hz` is f, on any matrix.
    """
    first_s, last_s = float(timing.times_s.min()), float(timing.times_s.max())
    if not field_hz.any() or first_s == last_s:
        return image
    radians = np.pi * np.clip(field_hz * (last_s - first_s), -MOST_CYCLES, MOST_CYCLES)
    turn = np.exp(1j * radians * (last_s + first_s) / (last_s - first_s)) / image.size
    argument = (2 * timing.times_s - (last_s + first_s)) / (last_s - first_s)
    spectrum = backend.fft(image)
    earlier, total, largest, degree = spectrum * argument, np.zeros_like(image), abs(radians).max(), 0
    while degree < largest or 2 * special.jv(degree, largest) > TOLERANCE:
        weight = (2 if degree else 1) * 1j**degree * special.jv(degree, radians) * turn
        total += resample_smooth(weight.astype(np.complex64), image.shape) * backend.fft(spectrum, inverse=True)
        earlier, spectrum, degree = spectrum, 2 * argument * spectrum - earlier, degree + 1
    return total


def _estimated_field_hz(image: ComplexArray, timing: Timing, nodes: Grid) -> RealArray:
    """Return the field on the `nodes`, or zeros if it is negligible or fails the held-out test."""
    field = _Field(np.zeros((1, 3)), np.zeros(1))
    for _ in range(PASSES):
        blocks = edges.frequencies_hz(conjugate_phase(image, field.on(nodes), timing), timing, MOST_BLOCKS)
        if len(blocks.values) < FEWEST_BLOCKS:
            return np.zeros(nodes.shape, np.float32)
        values_hz = blocks.values + _covariance(blocks.places_mm, field.places_mm) @ field.weights
        field, is_real = _kriged(blocks._replace(values=values_hz))
        cycles = np.hypot(*_where_bright(field.on(nodes), image)) * np.ptp(timing.times_s)
        if not (is_real and cycles > NEGLIGIBLE_CYCLES):
            return np.zeros(nodes.shape, np.float32)
    return field.on(nodes)


@dataclass(frozen=True)
class _Field:
    """A constant, plus a Gaussian about each of the places."""

    places_mm: RealArray
    weights: RealArray

    def on(self, grid: Grid) -> RealArray:
        z, y, x = (_gaussian(axis[:, None] - at) for axis, at in zip(grid.axes_mm(), self.places_mm.T, strict=True))
        field_hz = FIELD_HZ**2 * (z[:, None] * y * self.weights) @ x.T + CENTRE_HZ**2 * self.weights.sum()
        return np.asarray(field_hz, np.float32)


def _kriged(blocks: edges.Estimates) -> tuple[_Field, bool]:
    """Smooth the blocks' frequencies by Gaussian process regression, and tell whether that passes the held-out test.

    Blocks that stand out, as those of fat do, get less weight.
    """
    prior, stated = _covariance(blocks.places_mm, blocks.places_mm), blocks.errors**2 + LEAST_ERROR_HZ**2
    variances = stated
    for _ in range(4):
        inverse = np.linalg.inv(prior + np.diag(variances))
        weights = inverse @ blocks.values
        variances = stated + (blocks.values - prior @ weights) ** 2 / 2
    # The leave-one-out residuals of kriging have a closed form.
    held_out, without_field = (np.log1p(each**2 / stated) for each in (weights / inverse.diagonal(), blocks.values))
    return _Field(blocks.places_mm, weights), predicts_better(held_out, without_field)


def _covariance(first_mm: RealArray, second_mm: RealArray) -> RealArray:
    return FIELD_HZ**2 * _gaussian(np.linalg.norm(first_mm[:, None] - second_mm, axis=2)) + CENTRE_HZ**2


def _gaussian(distances_mm: RealArray) -> RealArray:
    return np.exp(-((distances_mm / FIELD_MM) ** 2) / 2)


def _where_bright(field_hz: RealArray, image: ComplexArray) -> tuple[float, float]:
    """Return the field's mean and standard deviation, weighted by the image's energy."""
    values_hz, energies = resample_smooth(field_hz, image.shape), abs(image) ** 2 + 1e-30
    mean_hz = float(np.average(values_hz, weights=energies))
    return mean_hz, float(np.sqrt(np.average((values_hz - mean_hz) ** 2, weights=energies)))
