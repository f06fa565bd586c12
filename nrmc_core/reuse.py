"""Solving again from an estimate, which takes none of the searches and fits that made it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from nrmc_core.arrays import RealArray
from nrmc_core.corrections.readouts import remove
from nrmc_core.data.scan import Readouts, Scan
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.model import EncodingModel
from nrmc_core.encoding.problem import Problem
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO, settings_of
from nrmc_core.pipeline import Estimate
from nrmc_core.runtime.checksums import FILE_SETTINGS, UNKNOWN, is_record, record_of
from nrmc_core.runtime.journal import JournalSection
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import SETTINGS, OutputOptions, Settings, SolveOptions

FREE_SETTINGS = frozenset(
    {*settings_of(SolveOptions), *settings_of(OutputOptions), *(name for name, each in SETTINGS.items() if each.local)}
    | {"tolerance", "off_resonance_hz", "fading", "fat_recovery", "recon_matrix", "recon_fov_mm"}
)
"""Those that may differ from an estimate's: they act after it, or concern the machine and where its files lie."""
_CHECKED_FILES = "breathing_file", "noise_file"
"""These steer the estimate, but leave no trace in its fingerprint. So they may move, but cannot be exchanged."""
_MOTIONS = SETTINGS["motion"].choices


@dataclass(frozen=True)
class SavedEstimate:
    """An estimate without the scan's samples."""

    estimate: Estimate
    """It has no `problem`."""
    weights: Mapping[int, RealArray]
    """By beat in use: [sample] its density weights."""
    settings: Settings
    name: str = "The estimate"
    """What messages call it."""

    @staticmethod
    def of(estimate: Estimate, settings: Settings) -> "SavedEstimate":
        return SavedEstimate(replace(estimate, problem=None), estimate.solvable[0].data.weights, settings)


def check_reusable(made_with: Settings, settings: Settings) -> None:
    """Raises InputError if an estimate that was `made_with` some settings cannot serve these."""
    made_with, settings = made_with.resolved(), settings.resolved()
    if _MOTIONS.index(settings.motion) > _MOTIONS.index(made_with.motion):
        raise InputError(f"The estimate was made with motion={made_with.motion}, and cannot give {settings.motion}.")
    for name in SETTINGS:
        old, new = getattr(made_with, name), getattr(settings, name)
        if name in FILE_SETTINGS and is_record(new):
            raise InputError(f"The estimate was made with a {name}, which results do not name. Give it again.")
        if old == new or (name in {"motion", *FREE_SETTINGS} and name not in _CHECKED_FILES):
            continue
        if not (name in FILE_SETTINGS and _may_be_same(name, old, new)):
            raise InputError(
                f"Setting {name} cannot change to {_shown(new)}: the estimate was made with {_shown(old)}. "
                "Leave it as it was, or estimate anew."
            )


def _may_be_same(name: str, old: str, new: str) -> bool:
    """Whether two values of a setting may name the same file."""
    return bool(old and new) and record_of(name, old) in (UNKNOWN, record_of(name, new))


def _shown(value: object) -> str:
    """A setting's value, as it would be typed."""
    if isinstance(value, tuple):
        return ",".join(f"{each:g}" for each in value) or AUTO
    return str(value).lower() if isinstance(value, bool) else str(value) or "none"


def for_settings(estimate: Estimate, made_with: Settings, settings: Settings) -> Estimate:
    """The `estimate` with the tolerance of these `settings`, and with their motion correction if that is lesser."""
    check_reusable(made_with, settings)
    problem = estimate.solvable[0]
    if settings.tolerance != problem.model.tolerance:
        estimate = replace(
            estimate, problem=Problem(problem.data, replace(problem.model, tolerance=settings.tolerance))
        )
    return estimate if settings.motion == made_with.motion else estimate.with_rigid_motion(settings.motion)


@serial_blas
def restored(saved: SavedEstimate, setup: Scan, beat_count: int, imaging: dict[int, Readouts], run: Run) -> Estimate:
    """The estimate with the problem that it had, made again from the `imaging` readouts by beat, which are used up.

    What was reported while it was made is reported again. Raises InputError if it is that of another scan.
    """
    estimate, grid, journal = saved.estimate, setup.grid, JournalSection(run.journal)
    if difference := estimate.fingerprint.difference(grid, beat_count, imaging):
        raise InputError(f"{saved.name} is of another scan than this one: {difference}.")
    own = [type(each).__name__ for each in run.given.corrections]
    if own != (used := estimate.journal.inferred.get("corrections", [])):
        raise InputError(
            f"{saved.name} was made with the user's own corrections {used}, and cannot be used with {own}. "
            "Give the same ones to nrmc.estimate."
        )
    for warning in estimate.journal.warnings:
        journal.warn(warning["code"], warning["message"])
    for name, value in estimate.journal.inferred.items():
        journal.infer(name, value)
    run.journal.infer("estimate_reused", True)

    with run.stage("corrections"):
        for beat in imaging.keys() - set(estimate.fingerprint.beats.tolist()):
            del imaging[beat]
        remove(imaging, grid, estimate.imperfections, run)
        readouts = estimate.calibration.in_virtual_coils(imaging, grid)
    if any(len(weights) != readouts[beat].sample_count for beat, weights in saved.weights.items()):
        raise InputError(f"{saved.name} has weights for other samples than this scan has within its k-space.")
    data = ImagingData(grid, {beat: readouts[beat] for beat in saved.weights}, saved.weights)
    model = EncodingModel(grid, estimate.calibration.coil_maps, run.settings.tolerance, run.given.corrections)
    estimate = replace(estimate, setup=replace(setup, beats=()), journal=journal, problem=Problem(data, model))
    return for_settings(estimate, saved.settings, run.settings)
