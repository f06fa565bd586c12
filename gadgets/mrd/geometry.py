"""The position and orientation of a scan in the patient, and the rotations between its coordinate frames."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

Vector: TypeAlias = tuple[float, ...]

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Turns DICOM's patient coordinates (left, posterior, superior) into NIfTI's (right, anterior, superior)."""


@dataclass(frozen=True)
class Placement:
    """The geometry and time stamps that images copy from the first imaging readout. Vectors are (x, y, z) in LPS."""

    position_mm: Vector = (0.0, 0.0, 0.0)
    """The position of voxel `n // 2`."""
    read_dir: Vector = (1.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 1.0, 0.0)
    slice_dir: Vector = (0.0, 0.0, 1.0)
    table_position_mm: Vector = (0.0, 0.0, 0.0)
    measurement_uid: int = 0
    acquisition_time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    table_offset_mm: Vector = (0.0, 0.0, 0.0)
    """The table's offset, which DICOM and NIfTI files add to the position. A scanner adds it to MRD images itself."""

    @staticmethod
    def from_head(head: Any, journal: Journal, table_offset_mm: Vector = (0.0, 0.0, 0.0)) -> "Placement":
        """Read an acquisition's header. If its directions are missing or not orthonormal, warn and use axial ones."""
        placement = Placement(
            position_mm=finite_vector(head["position"]),
            table_position_mm=finite_vector(head["patient_table_position"]),
            measurement_uid=int(head["measurement_uid"]),
            acquisition_time_stamp=int(head["acquisition_time_stamp"]),
            physiology_time_stamp=tuple(head["physiology_time_stamp"].tolist()),
            table_offset_mm=table_offset_mm,
        )
        if any(placement.table_offset_mm):
            journal.infer("table_offset_mm", placement.table_offset_mm)
        directions = directions_of(head)
        if directions is None:
            journal.warn(
                Code.DIRECTIONS_MISSING,
                "The readouts have no valid direction vectors. The image is labelled axial, which may be wrong.",
            )
            return placement
        read_dir, phase_dir, slice_dir = map(tuple, directions.tolist())
        return replace(placement, read_dir=read_dir, phase_dir=phase_dir, slice_dir=slice_dir)

    @property
    def axes(self) -> RealArray:
        """[3, 3] the slice, phase and read directions, as rows."""
        return np.array([self.slice_dir, self.phase_dir, self.read_dir])


def affine_lps_mm(grid: Grid, placement: Placement) -> RealArray:
    """Return the affine [4, 4] from a voxel's (read, phase, slice) index to DICOM's patient coordinates in mm."""
    steps_mm = placement.axes[::-1].T * grid.voxel_mm[::-1]
    centre_mm = np.add(placement.position_mm, placement.table_offset_mm)
    first_voxel_mm = centre_mm - steps_mm @ (np.array(grid.shape[::-1]) // 2)
    return np.vstack([np.column_stack([steps_mm, first_voxel_mm]), [0, 0, 0, 1]])


def to_gradient_axes(head: Any, patient_position: str) -> RealArray | None:
    """Return the rotation [3, 3] from (slice, phase, read) to the gradient axes, or None without valid directions."""
    directions = directions_of(head)
    return None if directions is None else lps_to_gradient_axes(patient_position) @ directions[::-1].T


def lps_to_gradient_axes(patient_position: str) -> RealArray:
    """Return the rotation [3, 3] from the patient's LPS frame to the scanner's gradient axes.

    Seen from the foot of the table, x points to the right, y up, and z out of the bore. `patient_position` is DICOM's
    code, such as HFS (head first, supine), which is also assumed if the code is missing.
    """
    code, up = patient_position.upper(), np.array([0.0, 1.0, 0.0])
    superior = np.array([0.0, 0.0, 1.0 if code.startswith("FF") else -1.0])
    if code[2:] in ("DR", "DL"):  # Lying on the right or the left side.
        posterior = np.cross(superior, up if code[2:] == "DR" else -up)
    else:
        posterior = up if code[2:] == "P" else -up
    return np.column_stack([np.cross(posterior, superior), posterior, superior])


def has_moved(head: Any, first: Any) -> bool:
    """Whether a readout's position or orientation differs from the `first`'s by over 0.1 mm or about 0.6 degrees.

    A readout whose directions are blank has not moved.
    """
    if not head["read_dir"].any():
        return False
    limits = {"position": 0.1, "read_dir": 0.01, "phase_dir": 0.01}
    return any(np.abs(head[name] - first[name]).max() > limit for name, limit in limits.items())


def directions_of(head: Any) -> RealArray | None:
    """Return the read, phase and slice directions as the orthonormal rows of [3, 3].

    Returns None if the header's vectors are further than 0.01 from orthonormal. Otherwise they are replaced by the
    nearest orthonormal ones, by the polar decomposition.
    """
    directions = np.array([finite_vector(head[name]) for name in ("read_dir", "phase_dir", "slice_dir")])
    error = np.abs(directions @ directions.T - np.eye(3)).max()
    if error > 0.01:
        return None
    if error < 1e-6:  # As exact as float32 allows.
        return directions
    # Vectors rounded to a few digits would shear the image, which a NIfTI qform and DICOM cannot express.
    left, _, right = np.linalg.svd(directions)
    return left @ right


def finite_vector(vector: Any) -> Vector:
    """Return the vector as a tuple, with 0 in place of NaN and infinity."""
    return tuple(np.where(np.isfinite(vector), vector, 0.0).tolist())
