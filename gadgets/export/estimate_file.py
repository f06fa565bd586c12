"""The estimate in a results folder: a NumPy archive of a JSON description and the arrays that it names.

Each array is stored under its own SHA-256 checksum. That shows any damage, and stores equal arrays only once.
"""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.export.folder import ESTIMATE
from gadgets.export.paths import warnings_without_paths
from nrmc_core.arrays import Array
from nrmc_core.calibration.calibrate import Calibration
from nrmc_core.calibration.coils import VirtualCoils
from nrmc_core.corrections.beat_gains import BeatGains
from nrmc_core.corrections.delays import Delays
from nrmc_core.corrections.outside_anatomy import OutsideAnatomy
from nrmc_core.corrections.readouts import Imperfections
from nrmc_core.data.fingerprint import Fingerprint
from nrmc_core.data.result import Breathing, HeartRegion, Registration
from nrmc_core.data.scan import Grid, Scan
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.errors import InputError
from nrmc_core.motion.correction import MotionCorrection
from nrmc_core.pipeline import Estimate
from nrmc_core.reuse import SavedEstimate
from nrmc_core.runtime.checksums import UNKNOWN, with_records
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.machine import usable_memory_bytes
from nrmc_core.settings import Settings

FORMAT_VERSION = 2
"""Format 1 lacks the chest wall, and the position and the receiver's terms of the delays. It was made as if they had
their defaults."""
_UNSTORED_SETTINGS = {"device", "memory_limit_gb"}
"""These concern the machine."""


def write_estimate(path: Path, saved: SavedEstimate) -> None:
    arrays: dict[str, Any] = {}

    def stored(value: object) -> object:
        if isinstance(value, np.ndarray):
            arrays[name := _checksum(value)] = value
            return {"array": name}
        return value.item() if isinstance(value, np.generic) else vars(value)

    description = np.frombuffer(json.dumps(_description(saved), default=stored).encode(), np.uint8)
    checksum = np.array(_checksum(description))
    np.savez(path, format_version=FORMAT_VERSION, description=description, checksum=checksum, **arrays)


def read_estimate(folder: Path) -> SavedEstimate:
    """The estimate in a results `folder`. Raises InputError, naming the file, if it is missing or cannot be used.

    Its settings have a checksum in place of each path.
    """
    path = folder / ESTIMATE
    if not path.is_file():
        raise InputError(f"There is no {path}. Give a results folder that was made with --set save_motion=true.")
    try:
        description = _read_description(path)
        # Format 1 lists the settings that named a file, where later ones have their checksums.
        values = description["settings"] | dict.fromkeys(description.get("files", ()), UNKNOWN)
        return _saved_estimate(description, Settings().updated(values), str(path))
    except _OtherVersionError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        RuntimeError,
        MemoryError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"{path} is damaged, or is no estimate of nrmc's ({type(error).__name__}: {error!s:.100}). "
            "Reconstruct the scan without it."
        ) from None


class _OtherVersionError(InputError):
    pass


def _read_description(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(each.file_size for each in archive.infolist()) > min(path.stat().st_size, usable_memory_bytes()):
            raise ValueError("it claims more bytes than it has, or than fit in memory")
        if archive.testzip():  # NumPy would parse an array's header before the archive had checked it.
            raise ValueError("a checksum is wrong")

        def array(name: str) -> Array:
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member)

        def checked(name: str, checksum: str) -> Array:
            if _checksum(values := array(name)) != checksum:
                raise ValueError("a checksum is wrong")
            return values

        if (version := array("format_version").item()) not in (1, FORMAT_VERSION):
            raise _OtherVersionError(
                f"{path} has format {version!r:.20}, and this nrmc reads up to format {FORMAT_VERSION}. Upgrade nrmc."
            )
        description: dict[str, Any] = json.loads(
            checked("description", array("checksum").item()).tobytes(),
            object_hook=lambda each: checked(each["array"], each["array"]) if list(each) == ["array"] else each,
        )
        return description


def _checksum(array: Array) -> str:
    digest = hashlib.sha256(f"{array.dtype.str} {array.shape}".encode())
    digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _description(saved: SavedEstimate) -> dict[str, object]:
    """Records are stored with the names of their fields, so a change to one of them needs a new format version."""
    estimate, settings = saved.estimate, asdict(with_records(saved.settings))
    imperfections, motion = estimate.imperfections, estimate.motion
    registration = motion and motion.registration
    return {
        "settings": {name: value for name, value in settings.items() if name not in _UNSTORED_SETTINGS},
        "fingerprint": estimate.fingerprint,
        "warnings": warnings_without_paths(estimate.journal.warnings, saved.settings),
        "inferred": list(estimate.journal.inferred.items()),
        "delays": imperfections.delays and asdict(imperfections.delays),
        "gains": imperfections.gains,
        "outside": imperfections.outside,
        "calibration": estimate.calibration._asdict(),
        "beats": list(saved.weights),
        "weights": np.concatenate(list(saved.weights.values())),
        "weight_counts": [len(each) for each in saved.weights.values()],
        "breathing": estimate.breathing,
        # Field by field, since with the paper's method the states have the same, very large ones.
        "registration": registration and vars(registration) | {"fields_mm": list(registration.fields_mm)},
        "motion": motion and {"kind": motion.kind, "states": motion.states, "image": motion.image},
        "leaves_no_breathing": estimate.leaves_no_breathing,
    }


def _saved_estimate(stored: Mapping[str, Any], settings: Settings, name: str) -> SavedEstimate:
    journal = Journal()
    journal.warnings, journal.inferred = stored["warnings"], dict(stored["inferred"])
    fingerprint = _record(Fingerprint, stored["fingerprint"], grid=Grid)
    imperfections = Imperfections(
        _record(Delays, stored["delays"]),
        _record(BeatGains, stored["gains"]),
        _record(OutsideAnatomy, stored["outside"], grid=Grid),
    )
    registration = _record(Registration, stored["registration"], grid=Grid)
    motion = MotionCorrection(
        stored["motion"]["kind"],
        [_record(State, each, deformation=Deformation) for each in stored["motion"]["states"]],
        registration and replace(registration, fields_mm=np.array(registration.fields_mm)),
        stored["motion"]["image"],
    )
    breathing = _record(Breathing, stored["breathing"], heart=HeartRegion, inav_grid=Grid)
    if breathing and breathing.heart:
        breathing = replace(breathing, heart=replace(breathing.heart, centre_mm=tuple(breathing.heart.centre_mm)))
    estimate = Estimate(
        Scan(fingerprint.grid, ()), fingerprint, journal, imperfections,
        _record(Calibration, stored["calibration"], coils=VirtualCoils),
        breathing=breathing, motion=motion, leaves_no_breathing=stored["leaves_no_breathing"],
    )  # fmt: skip
    weights = np.split(stored["weights"], np.cumsum(stored["weight_counts"])[:-1])
    return SavedEstimate(estimate, dict(zip(stored["beats"], weights, strict=True)), settings, name)


def _record(kind: type, fields: Mapping[str, Any] | None, **inner: type) -> Any:
    """A `kind` with these `fields`, or None. Those named in `inner` are records of their own."""
    return fields and kind(**{**fields, **{name: _record(each, fields[name]) for name, each in inner.items()}})
