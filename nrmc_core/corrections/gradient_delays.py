"""The delay of each gradient against the ADC, found from how well the readouts agree at the centre of k-space."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from nrmc_core.data.scan import Grid, Readouts, Scan
from nrmc_core.data.thinning import with_fewer_readouts
from nrmc_core.quality.cross_validation import predicts_better
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.threads import parallel_values, serial_blas
from nrmc_core.sequence.response import GradientResponse, lead_in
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
NOMINAL_DWELL_US = 4.0
"""A usual dwell time, for readouts that state none. Their delays are then reported in samples."""
SMALLEST_PATTERN = 0.1
"""Once a stack's angle is regressed out, a signal must keep this share of the largest one. It is a judgement."""
RENEWAL = 2
"""Delays are constant, so they are found again only once the beats have grown by this factor. All searches together
then cost at most twice the last."""


@dataclass(frozen=True)
class Delays:
    """A pure delay of each physical gradient."""

    us: RealArray
    """[3] how late the x, y and z gradients run against the ADC."""
    beats: int | None
    """The number of beats from which they were found; None if the settings gave them."""

    def played(self, readouts: Readouts) -> Readouts:
        """The same samples, on the trajectory that the gradients really played."""
        if not self.us.any():
            return readouts
        if self.beats is None:  # Given microseconds mean nothing without a dwell time.
            return self._response.apply(readouts)
        return replace(readouts, trajectory_per_mm=self._response.apply(_timed(readouts)).trajectory_per_mm)

    def removed_from(self, imaging: Mapping[int, Readouts]) -> dict[int, Readouts]:
        """The readouts, by beat, each as it was `played`."""
        return parallel_values(self.played, imaging)

    def report(self, imaging: Mapping[int, Readouts], journal: Journal) -> None:
        """Record the delays: in samples if they were found without a dwell time, and else in microseconds."""
        if self.beats is not None and any(part.sample_times_s is None for part in imaging.values()):
            journal.infer("gradient_delays_samples", (self.us / NOMINAL_DWELL_US).round(2))
        else:
            journal.infer("gradient_delays_us", self.us.round(2))

    @cached_property
    def _response(self) -> GradientResponse:
        return GradientResponse.of_delays(self.us)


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
    if options.gradient_delays_us:
        return Delays(np.array(options.gradient_delays_us), None), changes
    if earlier and earlier.beats and len(imaging) < RENEWAL * earlier.beats:
        return earlier, changes
    timed = {beat: _timed(part) for beat, part in with_fewer_readouts(imaging, scan.grid).items()}
    latest = analyse_beats(earlier.removed_from(timed) if earlier else timed, scan.grid, scan.noise, changes)
    found_us = _find_delays_us(timed, scan.grid, scan.noise, latest, earlier.us if earlier else None)
    return earlier if found_us is None else Delays(found_us, len(imaging)), latest or changes


def _timed(readouts: Readouts) -> Readouts:
    if readouts.sample_times_s is not None:
        return readouts
    counts = np.arange(readouts.sample_count) - np.repeat(readouts.first_samples, readouts.lengths)
    return replace(readouts, sample_times_s=(counts * NOMINAL_DWELL_US / 1e6).astype(np.float32))


class _DelayFit(NamedTuple):
    """How well the centre of k-space is explained with one set of delays."""

    delays_us: RealArray
    misfit: float
    """The sum of squares over the fitted readouts."""
    held_out_errors: RealArray
    """[readout] that over each of the others."""
    step_us: RealArray
    """[3] the Gauss-Newton step from here."""


def _find_delays_us(
    imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None, changes: BeatChanges | None,
    earlier_us: RealArray | None,
) -> RealArray | None:  # fmt: skip
    """Return the delays [3] of x, y and z: zeros if they fail the held-out test, and None if the scan cannot show them.

    A wrong delay gives data that no object within the body's outline could give.
    """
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
    if basis is None or (centre := Centre.of(imaging, grid, noise, basis, MOST_SAMPLES)) is None:
        return None
    fit_at = partial(_variable_projection, centre, basis, signals)

    undelayed = best = fit_at(np.zeros(3))
    if earlier_us is not None and earlier_us.any():
        best = min(best, fit_at(earlier_us), key=lambda each: each.misfit)
    elif lead_us := _lead_us(centre.surroundings):
        # A first sample that was taken before the gradients began is a minimum of its own.
        best = min(best, fit_at(np.full(3, lead_us)), key=lambda each: each.misfit)
    for _ in range(MOST_STEPS):
        if abs(best.step_us).max() < SETTLED_US:
            break
        trial = fit_at(best.delays_us + best.step_us)
        best = trial if trial.misfit < best.misfit else best._replace(step_us=best.step_us / 3)
    is_real = predicts_better(best.held_out_errors, undelayed.held_out_errors)
    return best.delays_us + best.step_us if is_real and abs(best.delays_us).max() <= LONGEST_US else np.zeros(3)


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


def _variable_projection(centre: Centre, basis: Basis, signals: RealArray, delays_us: RealArray) -> _DelayFit:
    """Evaluate `|P(d) y|^2` at the delays d, and find the Gauss-Newton step, by variable projection.

    The object is linear in the data y, so `P(d) = I - B(d) pinv(B(d))` projects it out, where B(d) holds the basis on
    the delayed trajectory. The step solves `P J step = P y`. J is the derivative of the object's signal by the delays,
    `-2 pi i (dk/dd) . FT(r object)`. Off-resonance and each beat's gain would pass for delays, so they are fitted too.
    """

    def cells(change_us: RealArray | float) -> RealArray:
        return centre.cells(GradientResponse.of_delays(delays_us + change_us).apply(centre.surroundings))

    waves, data, fitted = basis.waves(cells(0)), centre.data, ~centre.held_out
    breathing = breathing_regressors(centre, signals)
    model = CentreModel(centre, basis, basis.values(waves), [*breathing, *within_beat_regressors(centre)], precise=True)
    coefficients, (z, y, x) = model.coefficients(data), basis.positions.T
    polynomials = np.column_stack([z, y, x, np.ones(len(z)), z * z, y * y, x * x, z * y, z * x, y * x])
    moments = basis.weighted(waves, coefficients[: basis.count(1)], polynomials)
    speeds = np.array([(cells(way) - cells(-way)) / 0.2 for way in np.eye(3) / 10])
    by_delays = -2j * np.pi * np.einsum("dsa,sac->sdc", speeds, moments[:, :3])
    # Off-resonance looks much like a delay, and that of fat grows through the beat.
    patterns = model.patterns(coefficients)
    growing = patterns[:, [0, 1 + len(breathing)]] * centre.order[:, None, None]
    by_frequencies = np.concatenate([moments, growing], axis=1)
    shared = np.concatenate([by_delays, 1j * centre.times[:, None, None] * by_frequencies], axis=1)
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

    # Without a step in the delays, and then with one.
    errors = (abs(unexplained(without_beat_terms(3), 3)) ** 2).sum(axis=1)
    return _DelayFit(
        delays_us,
        errors[fitted].sum(),
        centre.by_held_out_readout(errors),
        shared_weights(without_beat_terms(0), 0)[:3],
    )


def _real_rows(columns: ComplexArray) -> RealArray:
    """Turn complex `columns` [sample, column, coil] into one row of real numbers for each column."""
    return np.ascontiguousarray(columns.swapaxes(0, 1)).reshape(columns.shape[1], -1).view(float)


def _lead_us(readouts: Readouts) -> float:
    """The time by which the stated trajectory has left the centre before its first sample; 0 if it does not."""
    starts = readouts.first_samples[readouts.lengths > 1]
    if readouts.sample_times_s is None or not len(starts):
        return 0.0
    samples = lead_in(readouts.trajectory_per_mm[[starts, starts + 1]])
    dwell_s = float(readouts.sample_times_s[starts[0] + 1] - readouts.sample_times_s[starts[0]])
    return 1e6 * dwell_s * samples if 0.05 < samples < np.inf else 0.0
