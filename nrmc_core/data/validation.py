"""Checks on what a caller built from arrays. Files and streams are checked as they are read."""

from collections.abc import Mapping, Sequence

import numpy as np

from nrmc_core.arrays import ComplexArray
from nrmc_core.data.scan import LABELS, RECORDING_KINDS, Grid, Readouts, Recording, Scan
from nrmc_core.errors import InputError
from nrmc_core.motion.source import Trace
from nrmc_core.options import AUTO
from nrmc_core.settings import CorrectionOptions

LEAST_SHARE_INSIDE = 0.9
"""The share of a block's samples that must lie within its grid's k-space. A measured trajectory passes the edge with a
few samples, and one in a wrong unit with most."""


def check_scan(scan: Scan) -> None:
    """Raises InputError for arrays that do not fit together or do not fit their grid."""
    if not any(beat.imaging for beat in scan.beats):
        raise InputError("The scan has no imaging readouts.")
    coils = next(len(beat.imaging.data) for beat in scan.beats if beat.imaging)
    for index, beat in enumerate(scan.beats):
        for name, readouts, grid in (("imaging", beat.imaging, scan.grid), ("iNAV", beat.inav, scan.inav_grid)):
            if readouts and grid and (fault := _array_fault(readouts, coils) or _grid_fault(readouts, grid)):
                raise InputError(f"The {name} readouts of beat {index} cannot be used: {fault}.")
    noise = scan.noise
    if noise is not None and (noise.ndim != 2 or len(noise) != coils or not np.isfinite(noise).all()):
        raise InputError(f"The noise must be finite and [{coils} coils, sample].")
    field_hz = scan.field_map_hz
    if field_hz is not None and (field_hz.ndim != 3 or not np.isrealobj(field_hz) or not np.isfinite(field_hz).all()):
        raise InputError("The field map must be real, finite and [slice, phase, read].")
    if (geometry := scan.inav_geometry) is not None:
        axes, centre_mm = np.asarray(geometry.axes), np.asarray(geometry.centre_mm)
        is_rigid = axes.shape == (3, 3) and np.allclose(axes @ axes.T, np.eye(3), atol=1e-3)
        if not (is_rigid and centre_mm.shape == (3,) and np.isfinite(centre_mm).all()):
            raise InputError("The iNAV's geometry needs three orthonormal rows as its axes, and a finite centre [3].")
    if np.shape(scan.position_mm) != (3,) or not np.isfinite(scan.position_mm).all():
        raise InputError("The scan's position_mm must be three finite numbers, along slice, phase and read.")
    check_recordings(scan.recordings)


def check_recordings(recordings: Sequence[Recording]) -> None:
    """Raises InputError unless each is sound, and of a kind of its own."""
    if not isinstance(recordings, Sequence) or not all(isinstance(each, Recording) for each in recordings):
        raise InputError("The scan's recordings must be a list or a tuple of Recording.")
    kinds = [each.kind for each in recordings]
    for each in recordings:
        if each.kind not in RECORDING_KINDS:
            raise InputError(f"A recording's kind cannot be {each.kind!r:.60}: give {', '.join(RECORDING_KINDS)}.")
        if kinds.count(each.kind) > 1:
            raise InputError(f"The scan has {kinds.count(each.kind)} recordings of the kind {each.kind}. Give one.")
        if fault := _recording_fault(each):
            raise InputError(f"The {each.kind} recording cannot be used: {fault}.")


def check_timing(imaging: Readouts, scan: Scan, options: CorrectionOptions) -> None:
    """Raises InputError if a correction is given that needs the samples' times, and the readouts lack them."""
    given = {
        "gradient_delays_us": any(options.gradient_delays_us),
        "off_resonance_hz": options.off_resonance_hz not in (AUTO, 0),
        "a field map": scan.field_map_hz is not None,
    }
    if imaging.sample_times_s is None and (names := [name for name, is_given in given.items() if is_given]):
        raise InputError(f"The readouts state no dwell time, without which {' and '.join(names)} cannot be applied.")


def check_corrected(corrected: Mapping[int, Readouts], given: Mapping[int, Readouts], grid: Grid, name: str) -> None:
    """Raises InputError unless the correction `name` returned sound readouts for the beats that it was `given`."""
    if set(corrected) != set(given):
        raise InputError(f"The correction {name} must return the beats that it is given, under the same indices.")
    for index, readouts in corrected.items():
        if readouts is given[index]:
            continue
        # A file's trajectory may have been let past the edge of k-space with a warning, which is no fault of this one.
        fault = _array_fault(readouts, len(given[index].data))
        if not fault and readouts.trajectory_per_mm is not given[index].trajectory_per_mm:
            fault = "" if _grid_fault(given[index], grid) else _grid_fault(readouts, grid)
        if fault:
            raise InputError(f"The readouts that the correction {name} gave for beat {index} cannot be used: {fault}.")


def check_trace(trace: Trace, beats: int, name: str) -> None:
    """Raises InputError unless the trace from the motion source `name` describes so many beats."""
    opening = f"The trace from the motion source {name} cannot be used:"
    for field, shape in (("shifts_mm", (beats, 3)), ("outliers", (beats,)), ("matches", (beats,))):
        values = getattr(trace, field)
        if (values is not None or field == "shifts_mm") and np.shape(values) != shape:
            raise InputError(f"{opening} for {beats} beats, {field} must have shape {shape}, not {np.shape(values)}.")
    if trace.images is None:
        return
    if trace.image_grid is None or len(trace.images) != beats:
        raise InputError(f"{opening} its images need an image_grid, and an entry for each of the {beats} beats.")
    for beat in np.flatnonzero(np.isfinite(trace.shifts_mm).all(axis=1)).tolist():
        image = trace.images[beat]
        if image is None or image.shape != trace.image_grid.shape or not np.isrealobj(image):
            raise InputError(f"{opening} beat {beat} has a shift, but no real image of shape {trace.image_grid.shape}.")


def _recording_fault(recording: Recording) -> str:
    times_s, values = recording.times_s, recording.values
    if not all(isinstance(each, np.ndarray) and each.dtype.kind in "fiu" for each in (times_s, values)):
        return "its times_s and values must be NumPy arrays of real numbers"
    if times_s.ndim != 1 or times_s.shape != values.shape or len(times_s) < 2:
        return f"its times_s are {times_s.shape} and its values {values.shape}. Give both as [sample], with two or more"
    if not (np.isfinite(times_s).all() and np.isfinite(values).all()):
        return "it holds NaN or infinity. Leave those samples out"
    if not (rises := times_s[1:] > times_s[:-1]).all():
        return f"its times_s do not rise after sample {rises.argmin()}. Sort them, and leave repeats out"
    return ""


def _array_fault(readouts: Readouts, coils: int) -> str:
    samples = int(np.sum(readouts.lengths))
    if not samples or readouts.data.shape != (coils, samples) or readouts.trajectory_per_mm.shape != (samples, 3):
        return (
            f"with {coils} coils and lengths that sum to {samples}, the data cannot be {readouts.data.shape} and the "
            f"trajectory {readouts.trajectory_per_mm.shape}. Give [coil, sample] and [sample, 3]"
        )
    if not (np.isfinite(readouts.data).all() and np.isfinite(readouts.trajectory_per_mm).all()):
        return "they hold NaN or infinity. Leave those readouts out"
    if not readouts.data.any():
        return "they are all zero. Give None in their place"
    optional = {
        "sample_times_s": (samples,),
        "start_times_s": (len(readouts.lengths),),
        "noise_std": (coils,),
        "to_gradient_axes": (3, 3),
    }
    for name, shape in optional.items():
        values = getattr(readouts, name)
        if values is not None and not (isinstance(values, np.ndarray) and values.shape == shape):
            return f"{name} must be None or an array of shape {shape}"
        if values is not None and not np.isfinite(values).all():
            return f"{name} holds NaN or infinity. Give None if it is not known"
    labels = readouts.labels
    if labels is not None and (getattr(labels, "dtype", None) != LABELS or labels.shape != readouts.lengths.shape):
        return f"labels must be None or an array of shape {readouts.lengths.shape} and of the type {LABELS}"
    return ""


def _grid_fault(readouts: Readouts, grid: Grid) -> str:
    if len(grid.shape) != 3 or len(grid.fov_mm) != 3:
        return "their grid needs three axes; a 2D scan has one slice"
    if min(grid.shape) < 1 or not all(0 < size < np.inf for size in grid.fov_mm):
        return f"their grid needs a positive matrix and field of view, not {grid.shape} and {grid.fov_mm} mm"
    if (share := readouts.in_kspace_of(grid).mean()) < LEAST_SHARE_INSIDE:
        return f"{1 - share:.0%} of the samples lie beyond the grid's k-space. Give the trajectory in cycles per mm"
    return ""


def checked_image(corrected: ComplexArray, image: ComplexArray, name: str) -> ComplexArray:
    """What the correction `name` made of the `image`."""
    if corrected is not image and not (np.shape(corrected) == image.shape and np.isfinite(corrected).all()):
        raise InputError(f"{name}.correct_image must return a finite image of the shape {image.shape}.")
    return np.asarray(corrected, np.complex64)
