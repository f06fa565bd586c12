"""The search for each gradient's delay against the ADC, by how well the readouts agree at the centre of k-space."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.calibration.wide_view import WideView, centre_of, widened, widest
from nrmc_core.corrections.beat_gains import BeatGains
from nrmc_core.corrections.centre.basis import REACH, Basis, lattice
from nrmc_core.corrections.centre.beats import BeatChanges, analyse_beats
from nrmc_core.corrections.centre.by_beat import fit_each_beat, gain_columns, signal_of
from nrmc_core.corrections.centre.model import CentreModel, breathing_regressors, within_beat_regressors
from nrmc_core.corrections.centre.samples import Centre
from nrmc_core.corrections.delays import Delays, timed
from nrmc_core.corrections.first_samples import begins_at_centre, lead_us
from nrmc_core.data.scan import Grid, Readouts, Scan
from nrmc_core.data.thinning import with_fewer_readouts
from nrmc_core.quality.cross_validation import predicts_better, predicts_clearly_better
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.sequence.response import GradientResponse, gradient_axes
from nrmc_core.settings import CorrectionOptions

RADIUS_CELLS = 2.5
"""The radius of the centre, in cycles per field of view. It is a judgement: the basis grows with its cube."""
MOST_SAMPLES = 9000
"""The samples that are fitted. It is a judgement of several for each unknown, and bounds the time."""
OUTLINE_VOXELS, OUTLINE_COILS = 16, 4
"""The matrix and the virtual coils of the image that gives the body's outline. Both are judgements."""
AIR = 0.3
"""Below this share of the body's typical brightness, a voxel is air. It is a judgement."""
OBJECT_VOXEL = 1 / 10
"""The spacing of the object's voxels, in fields of view: half of what `RADIUS_CELLS` resolves."""
MOST_STEPS, SETTLED_US = 8, 0.2
"""Gauss-Newton ends after so many steps, or with one that is a twentieth of a usual dwell time."""
LONGEST_US = 50.0
"""A longer one is no delay, but a trajectory that is wrong in some other way. Scanners have a few microseconds."""
USUAL_OFFSET_MM = 50.0
"""About a heart's distance from the isocentre. It turns the receiver's terms into microseconds, like the delays."""
LEAST_RECEIVER_US = 1.0
"""A fit of the receiver's terms that changes no unknown by so much is not believed. On simulations that have none, the
model's own errors gave up to 0.6 microseconds, and the held-out test guards only against noise."""
GRADIENTS, RECEIVER = [0, 1, 2], [3, 4, 5]
"""The places of the gradients' delays and of the receiver's terms among the six unknowns."""
SMALLEST_PATTERN = 0.1
"""Once a stack's angle is regressed out, a signal must keep this share of the largest one. It is a judgement."""
OPENING_BEATS = 24
"""The imaging readouts of so many beats show the delays to about a tenth of a microsecond."""
CLEARLY_LESS = 0.8
"""The share to which the held-out error must fall before a measured response is overruled, or the receiver's terms are
believed. Both act mostly beyond the centre of k-space, where a near tie says little: on measured lungs, terms that
gained 6% at the centre made the whole fit worse."""
RENEWAL = 2
"""Delays are constant, so they are found again only once the beats have grown by this factor. All searches together
then cost at most twice the last."""


def corrects_delays(options: CorrectionOptions) -> bool:
    """Whether delays are given, or are to be searched for."""
    return any(options.gradient_delays_us) if options.gradient_delays_us else options.searches


@serial_blas
def find_delays(
    imaging: Mapping[int, Readouts], scan: Scan, options: CorrectionOptions, earlier: Delays | None = None,
    changes: BeatChanges | None = None,
) -> tuple[Delays | None, BeatChanges | None]:  # fmt: skip
    """The delays, and the latest analysis of the centre of k-space, which goes on from `changes`.

    The delays are None if they are not to be corrected, or if the scan cannot show them. The `earlier` ones stand if
    they were found from about as many beats.
    """
    if not corrects_delays(options):
        return None, changes
    start = _given(options.gradient_delays_us or (0.0, 0.0, 0.0), imaging, scan)
    if not options.searches:
        return start, changes
    if earlier and earlier.beats and len(imaging) < RENEWAL * earlier.beats:
        return earlier, changes
    earlier = earlier or (start if start.us.any() else None)
    some = {beat: timed(part) for beat, part in with_fewer_readouts(imaging, scan.grid).items()}
    if not earlier and begins_at_centre(first := next(iter(some.values())), scan.grid):
        earlier = replace(start, us=np.full(3, lead_us(first)))
    latest = analyse_beats(earlier.removed_from(some) if earlier else some, scan.grid, scan.noise, changes)
    search = _Search.of(some, scan.grid, scan.noise, latest)
    found = replace(search.best(start, earlier), beats=len(imaging)) if search else earlier
    return found, latest or changes


@serial_blas
def is_contradicted(response: GradientResponse, imaging: Mapping[int, Readouts], scan: Scan) -> bool | None:
    """Whether the readouts clearly agree better without a measured `response`; None if they cannot show that.

    Both get their best delays, since a site's response need not hold those of its ADC. A response that does harm as it
    is given must then do some good: delays that merely undo it at the centre of k-space may not do so further out.
    """
    imaging = with_fewer_readouts(imaging, scan.grid)
    without = _Search.of(imaging, scan.grid, scan.noise, analyse_beats(imaging, scan.grid, scan.noise, None))
    if without is None:
        return None
    centre, start = without.centre, _given((0.0, 0.0, 0.0), imaging, scan)
    ones = np.ones((1, centre.surroundings.sample_count), np.complex64)
    played = response.apply(replace(centre.surroundings, data=ones), scan.position_mm)
    with_it = without._replace(
        centre=replace(centre, surroundings=played, data=centre.data * played.data.T[centre.picked])
    )
    rival, own = (each.held_out_errors(each.best(start, None)) for each in (without, with_it))
    does_harm = predicts_clearly_better(without.held_out_errors(start), with_it.held_out_errors(start), CLEARLY_LESS)
    return predicts_clearly_better(rival, own, CLEARLY_LESS) or (does_harm and not predicts_better(own, rival))


def _given(delays_us: Sequence[float], imaging: Mapping[int, Readouts], scan: Scan) -> Delays:
    axes = gradient_axes(next(iter(imaging.values())))
    return Delays(np.array(delays_us), None, axes @ np.asarray(scan.position_mm, float))


class _DelayFit(NamedTuple):
    """How well the centre of k-space is explained with one set of delays."""

    delays: Delays
    misfit: float
    """The sum of squares over the fitted readouts."""
    cost: float
    """That plus the ridge's penalty on a contrived object. It compares starts, but rounds too much for steps."""
    held_out_errors: RealArray
    """[readout] that over each of the others."""
    step_us: RealArray
    """[6] the Gauss-Newton step from here."""


class _Search(NamedTuple):
    """The centre of k-space and its model. Wrong delays give data that no object within the body's outline could."""

    centre: Centre
    basis: Basis
    signals: RealArray
    """[row, signal] of the breathing."""

    @staticmethod
    def of(
        imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None, changes: BeatChanges | None
    ) -> "_Search | None":
        """Returns None if the scan cannot show its delays."""
        signals: RealArray = np.zeros((len(imaging), 0))
        extents = widest(imaging.values(), grid)
        is_stack = extents[0] == 1
        if changes:
            imaging, signals = BeatGains(changes.beats, changes.gains).removed_from(imaging), changes.signals[:, :3]
            if is_stack:
                signals = _without_angle(changes.signals, [imaging[beat] for beat in changes.beats.tolist()])[:, :3]
        elif len(imaging) > 1:
            return None
        basis = _within_body(imaging, grid, extents, noise)
        centre = basis and Centre.of(imaging, grid, noise, basis, MOST_SAMPLES)
        return _Search(centre, basis, signals) if basis and centre else None

    def best(self, start: Delays, earlier: Delays | None) -> Delays:
        """Fit the gradients' delays, unless the `start` gives them, and then the receiver's terms with them.

        Each of the two fits is kept only if it passes the held-out test against what stood before it.
        """
        free, near = [] if start.us.any() else GRADIENTS, self.centre.surroundings
        # The delay that puts the first sample at the centre of k-space is a minimum of its own.
        at_centre = replace(start, us=np.full(3, lead_us(near)))
        if free:
            guess = replace(start, us=earlier.us) if earlier and earlier.us.any() else at_centre
            if abs(at_centre.us[0]) > LEAST_RECEIVER_US and not (earlier and earlier.receiver_us_mm.any()):
                earlier = self._improved(at_centre, None, RECEIVER)  # Or else wrong delays would stand in for them.
            if earlier and begins_at_centre(near, self.centre.grid):
                start = earlier
            else:
                start = self._improved(start, guess if guess.us.any() else None, free)
        both = self._improved(start, earlier if earlier and earlier.receiver_us_mm.any() else None, free + RECEIVER)
        changes_us = np.append(both.us - start.us, (both.receiver_us_mm - start.receiver_us_mm) / USUAL_OFFSET_MM)
        return both if abs(changes_us).max() >= LEAST_RECEIVER_US else start

    def held_out_errors(self, delays: Delays) -> RealArray:
        return _variable_projection(*self, GRADIENTS, delays).held_out_errors

    def _improved(self, start: Delays, guess: Delays | None, free: list[int]) -> Delays:
        """Fit the `free` unknowns by Gauss-Newton, from the better of `start` and `guess`; `start` if that fails."""
        fit_at = partial(_variable_projection, *self, free)
        first = best = fit_at(start)
        if guess:
            best = min(best, fit_at(guess), key=lambda each: each.cost)
        for _ in range(MOST_STEPS):
            if abs(best.step_us).max() < SETTLED_US:
                break
            trial = fit_at(_stepped(best.delays, best.step_us))
            best = trial if trial.misfit < best.misfit else best._replace(step_us=best.step_us / 3)
        longest_us = max(abs(best.delays.us - start.us).max(), abs(best.delays.receiver_us_mm).max() / USUAL_OFFSET_MM)
        most_share = CLEARLY_LESS if RECEIVER[0] in free else 1.0
        is_better = predicts_clearly_better(best.held_out_errors, first.held_out_errors, most_share)
        is_real = is_better and longest_us <= LONGEST_US
        return _stepped(best.delays, best.step_us) if is_real else start


def _stepped(delays: Delays, step_us: RealArray) -> Delays:
    receiver_us_mm = delays.receiver_us_mm + USUAL_OFFSET_MM * step_us[RECEIVER]
    return replace(delays, us=delays.us + step_us[GRADIENTS], receiver_us_mm=receiver_us_mm)


def _without_angle(signals: RealArray, beats: list[Readouts]) -> RealArray:
    """Regress each beat's angle out of the `signals` [row, signal], and return what remains, the largest first.

    A stack's beat may have one angle, and delays then show as patterns too.
    """
    turns = []
    for part in beats:
        longest = part.lengths.argmax()
        middle = part.first_samples[longest] + part.lengths[longest] // 2
        _, along_phase, along_read = part.trajectory_per_mm[middle] - part.trajectory_per_mm[max(middle - 1, 0)]
        turns.append(np.arctan2(along_phase, along_read))
    angles = np.outer(turns, (1, 2))
    design = np.column_stack([np.ones(len(beats)), np.cos(angles), np.sin(angles)])
    time_courses, sizes, _ = np.linalg.svd(signals - design @ np.linalg.lstsq(design, signals, rcond=None)[0], False)
    kept: RealArray = (time_courses * sizes)[
        :, sizes > SMALLEST_PATTERN * signals.std(axis=0).max(initial=0) * np.sqrt(len(beats))
    ]
    return kept


def _within_body(
    imaging: Mapping[int, Readouts], grid: Grid, extents: RealArray, noise: ComplexArray | None
) -> Basis | None:
    """Return the basis for an object that fills the body and its mirror image, which makes the functions real."""
    wide = widened(grid, extents, max(grid.fov_mm) / OUTLINE_VOXELS)
    if not (centre := centre_of(imaging.values(), wide)).data.any():
        return None
    brightness = WideView(centre, grid, wide, noise, OUTLINE_COILS).brightness
    positions = lattice(OBJECT_VOXEL, REACH, np.greater(grid.shape, 1))
    indices = positions * grid.fov_mm / wide.voxel_mm + np.array(wide.shape) // 2
    bright = ndimage.map_coordinates(ndimage.grey_closing(brightness, 5), indices.T, order=1, mode="nearest") > AIR
    positions = positions[(bright | bright[::-1]) & ((extents > 1) | (abs(positions) < 0.499)).all(axis=1)]
    return Basis(positions, np.ones(len(positions)), RADIUS_CELLS) if len(positions) > 1 else None


def _variable_projection(
    centre: Centre, basis: Basis, signals: RealArray, free: list[int], delays: Delays
) -> _DelayFit:
    """Evaluate `|P(d) y(d)|^2` at the delays d, and find the Gauss-Newton step of the `free` unknowns.

    The object is linear in the data y, so `P(d) = I - B(d) pinv(B(d))` projects it out, where B(d) holds the basis on
    the delayed trajectory. This is known as variable projection. The step solves `P J step = P y`, where J is the
    derivative of the object's signal. By a gradient's delay that is `-2 pi i (dk/dd) . FT((r + p) object)`, for a slab
    at p, and by a receiver's term `-2 pi i (dk/dt) FT(object)`. Off-resonance and each beat's gain would pass for
    delays, so they are fitted too.
    """
    near, fitted = centre.surroundings, ~centre.held_out
    played_per_mm, radians = (each[centre.picked] for each in delays.trajectory_and_phase(near))
    to_cells = np.where(np.greater(centre.grid.shape, 1), centre.grid.fov_mm, 0).astype(np.float32)
    waves, data = basis.waves(played_per_mm * to_cells), centre.data * np.exp(1j * radians[:, None])
    breathing = breathing_regressors(centre, signals)
    model = CentreModel(centre, basis, basis.values(waves), [*breathing, *within_beat_regressors(centre)], precise=True)
    coefficients, (z, y, x) = model.coefficients(data), basis.positions.T
    polynomials = np.column_stack([z, y, x, np.ones(len(z)), z * z, y * y, x * x, z * y, z * x, y * x])
    moments = basis.weighted(waves, coefficients[: basis.count(1)], polynomials)
    speeds, axes = delays.speeds(near)[centre.picked, :, None], gradient_axes(near)
    about_isocentre_mm = (axes * to_cells) @ moments[:, :3] + delays.position_mm[:, None] * moments[:, 3:4]
    by_receiver = -USUAL_OFFSET_MM * delays.receiver_speeds(near)[centre.picked, :, None] * moments[:, 3:4]
    by_unknowns = 2j * np.pi * np.hstack([speeds * about_isocentre_mm, by_receiver])
    # Off-resonance looks much like a delay, and that of fat grows through the beat.
    patterns = model.patterns(coefficients)
    growing = patterns[:, [0, 1 + len(breathing)]] * centre.order[:, None, None]
    by_frequencies = np.concatenate([moments, growing], axis=1)
    shared = np.concatenate([by_unknowns[:, free], 1j * centre.times[:, None, None] * by_frequencies], axis=1)
    by_beat = np.concatenate([gain_columns(moments[:, 3]), patterns[:, 1 : 1 + len(breathing)]], axis=1)

    left = model.unexplained(shared)
    dual = _real_rows(left * fitted[:, None, None])
    normal = dual @ _real_rows(shared).T
    # A gradient that the trajectory does not use keeps its delay.
    normal += 1e-7 * normal.diagonal().max() * np.eye(len(normal))

    def shared_weights(values: ComplexArray, first: int) -> RealArray:
        return np.linalg.solve(normal[first:, first:], dual[first:] @ values.ravel().view(float))

    def unexplained(values: ComplexArray, first: int = 0) -> ComplexArray:
        return model.unexplained(values) - np.einsum("f,sfc->sc", shared_weights(values, first), left[:, first:])

    def without_beat_terms(first: int) -> ComplexArray:
        weights = fit_each_beat(centre, by_beat, data, partial(unexplained, first=first), signals)
        return data - signal_of(centre, by_beat, weights)

    # Without a step in the unknowns, and then with one.
    values = without_beat_terms(len(free))
    residual = unexplained(values, len(free))
    errors, cost = (abs(residual) ** 2).sum(axis=1), float(np.vdot(values[fitted], residual[fitted]).real)
    step_us = np.zeros(6)
    step_us[free] = shared_weights(without_beat_terms(0), 0)[: len(free)]
    return _DelayFit(delays, errors[fitted].sum(), cost, centre.by_held_out_readout(errors), step_us)


def _real_rows(columns: ComplexArray) -> RealArray:
    """Turn complex `columns` [sample, column, coil] into one row of real numbers for each column."""
    return np.ascontiguousarray(columns.swapaxes(0, 1)).reshape(columns.shape[1], -1).view(float)
