"""Where a scan lies in the patient, and when it began."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from nrmc_core.journal import Journal

Vector: TypeAlias = tuple[float, ...]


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

    @staticmethod
    def from_head(head: Any, journal: Journal) -> "Placement":
        """From an acquisition header. Directions that are missing or not orthonormal give way to axial ones."""
        placement = Placement(
            position_mm=_finite(head["position"]),
            table_position_mm=_finite(head["patient_table_position"]),
            measurement_uid=int(head["measurement_uid"]),
            acquisition_time_stamp=int(head["acquisition_time_stamp"]),
            physiology_time_stamp=tuple(head["physiology_time_stamp"].tolist()),
        )
        directions = np.array([_finite(head[name]) for name in ("read_dir", "phase_dir", "slice_dir")])
        if not np.allclose(directions @ directions.T, np.eye(3), atol=0.01):
            journal.warn(
                "directions_missing",
                "The readouts have no valid direction vectors. The image is labelled axial, which may be wrong.",
            )
            return placement
        read_dir, phase_dir, slice_dir = map(tuple, directions.tolist())
        return replace(placement, read_dir=read_dir, phase_dir=phase_dir, slice_dir=slice_dir)


def _finite(vector: Any) -> Vector:
    return tuple(np.where(np.isfinite(vector), vector, 0.0).tolist())
