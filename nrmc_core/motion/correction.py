"""From demons' fields to the correction that is applied: refine them, and keep what predicts unseen data best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import Array
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.measurements import Measurements, State
from nrmc_core.motion import states
from nrmc_core.motion.model import MotionModel
from nrmc_core.motion.refinement import refine
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.result import Breathing, Registration

HELD_OUT_EVERY = 12
"""One readout in so many is kept from the fit, to judge it."""
NODE_SPACING_MM = 10.0
STIFFNESS_MM = 13.0
"""At a held-out residual of 1. The worse the data predict each other, from noise or sparsity, the stiffer the fit."""
COARSER = 1.5
FITTING_TOLERANCE = 1e-2
WORTHWHILE = 0.99
"""A more elaborate correction must cut the held-out residual to this share of a simpler one's."""


@dataclass(frozen=True)
class Correction:
    motion: str
    states: list[State]
    registration: Registration | None = None
    image: Array | None = None
    """A coarse solution to start from. It is on the host like the rest, so a correction outlives a failed GPU."""


def given_correction(breathing: Breathing, fields_mm: Array, within_bin: bool) -> Correction:
    """The caller's own fields, applied as they are."""
    bins = breathing.bins.max() + 1
    if fields_mm.ndim != 5 or fields_mm.shape[:2] != (bins, 3) or not np.isfinite(fields_mm).all():
        raise InputError(f"Fields must be finite and [{bins} bins, 3, slice, phase, read], not {fields_mm.shape}.")
    return Correction("nonrigid", states.by_bin(breathing, fields_mm.astype(np.float32), within_bin=within_bin))


def best_correction(
    measurements: Measurements,
    breathing: Breathing,
    registration: Registration,
    journal: Journal,
    progress: Callable[[float], None],
) -> Correction:
    """Translation, demons' fields or the refined ones: whichever best predicts readouts that its image has not seen."""
    settings = measurements.settings
    fine_mm = max(settings.refinement_voxel_mm, min(measurements.grid.voxel_mm))
    quick = replace(measurements, settings=replace(settings, tolerance=FITTING_TOLERANCE, wavelet_shifts=1))
    fine, _ = quick.coarsened(fine_mm).split(HELD_OUT_EVERY)
    coarse, held_out = quick.coarsened(COARSER * fine_mm).split(HELD_OUT_EVERY)

    candidates = {
        "translation": Correction("translation", states.translated(breathing)),
        "demons": Correction("nonrigid", states.by_bin(breathing, registration.fields_mm), registration),
    }
    trials = {name: _trial(candidate, coarse, held_out) for name, candidate in candidates.items()}
    if settings.refinement_steps:
        candidates["refined"] = _refined(breathing, registration, coarse, fine, *trials["demons"], progress)
        trials["refined"] = _trial(candidates["refined"], coarse, held_out)

    best = "translation"
    for name, (residual, _) in trials.items():
        if residual < WORTHWHILE * trials[best][0]:
            best = name
    journal.infer("held_out_residuals", {name: round(residual, 4) for name, (residual, _) in trials.items()})
    journal.infer("fields", best)
    if best == "translation":
        journal.warn("nonrigid_no_gain", "Nonrigid fields fit the data no better than translation, which is used.")
    elif best != list(trials)[-1]:
        journal.warn("refinement_no_gain", "Refining the fields did not help, so those from demons are used.")
    return candidates[best]


def _trial(candidate: Correction, fitted: Measurements, held_out: Measurements) -> tuple[float, Array]:
    """The relative residual of the held-out readouts, and the image that the others gave."""
    image = fitted.solve(candidate.states, iterations=5)
    model, data = held_out.problem(candidate.states)
    residual = model.forward(image) - data
    return math.sqrt(backend.inner(residual, residual) / backend.inner(data, data)), image


def _refined(
    breathing: Breathing,
    registration: Registration,
    coarse: Measurements,
    fine: Measurements,
    residual: float,
    image: Array,
    progress: Callable[[float], None],
) -> Correction:
    groups, steps, done = states.by_position(breathing, fine.settings.states), fine.settings.refinement_steps, count(1)
    model = MotionModel.fitted(breathing, registration, NODE_SPACING_MM)
    stiffness_mm = STIFFNESS_MM * math.sqrt(residual)
    for level in (coarse, fine):
        image = level.carried_over(image)
        model, image = refine(
            level, groups, model, image, stiffness_mm, steps, lambda: progress(next(done) / (2 * steps + 1))
        )
    model = model.unfolded(groups)
    fields = np.array([model.of(state.beats)[:3] for state in states.by_bin(breathing)])
    registration = replace(registration, fields_mm=resample_smooth(fields, registration.grid.shape))
    return Correction("nonrigid", [model.deformed(state) for state in groups], registration, backend.to_host(image))
