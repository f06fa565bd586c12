"""Where a scan lies in the patient, and when it began."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from gadgets.mrd.axes import ColumnAxes
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.scan import Grid, Readouts
from nrmc_core.settings import AxisOptions

Vector: TypeAlias = tuple[float, ...]

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Placement:
    """What images copy from the first imaging readout. Vectors are (x, y, z) in the patient's LPS frame."""

    position_mm: Vector = (0.0, 0.0, 0.0)
    """Where voxel `n // 2` lies."""
    read_dir: Vector = (1.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 1.0, 0.0)
    slice_dir: Vector = (0.0, 0.0, 1.0)
    table_position_mm: Vector = (0.0, 0.0, 0.0)
    measurement_uid: int = 0
    acquisition_time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    table_offset_mm: Vector = (0.0, 0.0, 0.0)
    """Added to the position in DICOM and NIfTI files. A scanner adds it to MRD images itself."""

    @staticmethod
    def from_head(head: Any, journal: Journal, table_offset_mm: Vector = (0.0, 0.0, 0.0)) -> "Placement":
        """From an acquisition header. Directions that are missing or far from orthonormal give way to axial ones."""
        placement = Placement(
            position_mm=_finite(head["position"]),
            table_position_mm=_finite(head["patient_table_position"]),
            measurement_uid=int(head["measurement_uid"]),
            acquisition_time_stamp=int(head["acquisition_time_stamp"]),
            physiology_time_stamp=tuple(head["physiology_time_stamp"].tolist()),
            table_offset_mm=table_offset_mm,
        )
        if any(placement.table_offset_mm):
            journal.infer("table_offset_mm", placement.table_offset_mm)
        directions = _directions(head)
        if directions is None:
            journal.warn(
                "directions_missing",
                "The readouts have no valid direction vectors. The image is labelled axial, which may be wrong.",
            )
            return placement
        read_dir, phase_dir, slice_dir = map(tuple, directions.tolist())
        return replace(placement, read_dir=read_dir, phase_dir=phase_dir, slice_dir=slice_dir)

    @property
    def axes(self) -> RealArray:
        """[3, 3] the slice, phase and read directions."""
        return np.array([self.slice_dir, self.phase_dir, self.read_dir])


def affine_lps_mm(grid: Grid, placement: Placement) -> RealArray:
    """[4, 4] from a (read, phase, slice) index to DICOM's patient coordinates, with voxel `n // 2` as the centre."""
    steps_mm = placement.axes[::-1].T * grid.voxel_mm[::-1]
    centre_mm = np.add(placement.position_mm, placement.table_offset_mm)
    first_voxel_mm = centre_mm - steps_mm @ (np.array(grid.shape[::-1]) // 2)
    return np.vstack([np.column_stack([steps_mm, first_voxel_mm]), [0, 0, 0, 1]])


class Alignment:
    """Brings one role's readouts to the signal model's signs, and to the centre of the imaging's field of view."""

    def __init__(self, head: Any, imaging: Placement, options: AxisOptions) -> None:
        """`head` is the role's first. Raises InputError for an iNAV that is turned against the imaging."""
        directions, centred_on_mm = _directions(head), _finite(head["position"])
        if directions is None:  # A navigator's geometry is often left blank.
            centred_on_mm = imaging.position_mm
        elif not np.allclose(directions[::-1], imaging.axes, atol=0.02):
            raise InputError(
                "The iNAV's direction vectors differ from the imaging's. Give both in the same orientation, "
                "or use --motion none."
            )
        if options.shift_to_centre:
            centred_on_mm = (0.0, 0.0, 0.0)
        self._offset_mm = imaging.axes @ np.subtract(imaging.position_mm, centred_on_mm)
        self._signs = ColumnAxes.of(options).signs

    def apply(self, readouts: Readouts) -> Readouts:
        if (self._signs < 0).any():
            readouts = replace(readouts, trajectory_per_mm=readouts.trajectory_per_mm * self._signs)
        return readouts.moved_back(self._offset_mm) if self._offset_mm.any() else readouts


def to_gradient_axes(head: Any, patient_position: str) -> RealArray | None:
    """[3, 3] from (slice, phase, read) to the gradient axes; None for a readout without valid directions."""
    directions = _directions(head)
    return None if directions is None else lps_to_gradient_axes(patient_position) @ directions[::-1].T


def lps_to_gradient_axes(patient_position: str) -> RealArray:
    """[3, 3] from the patient's frame to the scanner's.

    Seen from the foot of the table, x points to the right, y up, and z out of the bore. `patient_position` is DICOM's
    code, such as HFS, which also stands in for one that is missing.
    """
    code, up = patient_position.upper(), np.array([0.0, 1.0, 0.0])
    superior = np.array([0.0, 0.0, 1.0 if code.startswith("FF") else -1.0])
    if code[2:] in ("DR", "DL"):  # Lying on the right or the left side.
        posterior = np.cross(superior, up if code[2:] == "DR" else -up)
    else:
        posterior = up if code[2:] == "P" else -up
    return np.column_stack([np.cross(posterior, superior), posterior, superior])


def has_moved(head: Any, first: Any) -> bool:
    """Whether a readout states another position or orientation than the `first`. Blank geometry states nothing."""
    if not head["read_dir"].any():
        return False
    limits = {"position": 0.1, "read_dir": 0.01, "phase_dir": 0.01}
    return any(np.abs(head[name] - first[name]).max() > limit for name, limit in limits.items())


def _directions(head: Any) -> RealArray | None:
    """[3, 3] read, phase and slice, orthonormal; None unless the header's are nearly so."""
    directions = np.array([_finite(head[name]) for name in ("read_dir", "phase_dir", "slice_dir")])
    error = np.abs(directions @ directions.T - np.eye(3)).max()
    if error > 0.01:
        return None
    if error < 1e-6:  # As exact as float32 allows.
        return directions
    # Vectors rounded to a few digits would shear the image, which a NIfTI qform and DICOM cannot express.
    left, _, right = np.linalg.svd(directions)
    return left @ right


def _finite(vector: Any) -> Vector:
    return tuple(np.where(np.isfinite(vector), vector, 0.0).tolist())
