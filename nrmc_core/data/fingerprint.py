"""A few samples of each beat, by which a scan can be told from any other."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.scan import Grid, Readouts

SAMPLES = 16
"""Of each beat, evenly spread. Their noise alone tells two measurements apart."""
TOLERANCE = 1e-4
"""Relative. A checksum would not do, since processors round differently while a scan is read, by about 1e-7."""


@dataclass(frozen=True)
class Fingerprint:
    grid: Grid
    beat_count: int
    """Of the whole scan, including beats that are left out."""
    beats: IntArray
    """[row] the indices of the beats that were sampled."""
    shapes: IntArray
    """[row, 2] the coils and the samples of each."""
    data: ComplexArray
    """[row, sample] summed over the coils, each with a weight of its own so that their order counts."""
    trajectory_per_mm: RealArray
    """[row, sample, 3]"""

    @staticmethod
    def of(grid: Grid, beat_count: int, imaging: Mapping[int, Readouts]) -> "Fingerprint":
        data, trajectory = [], []
        for part in imaging.values():
            # The offset keeps the samples from falling on the same point of each readout, such as its centre.
            chosen = ((np.arange(SAMPLES) + np.linspace(0.1, 0.9, SAMPLES)) * part.sample_count / SAMPLES).astype(int)
            data.append(np.arange(1, len(part.data) + 1) @ part.data[:, chosen])
            trajectory.append(part.trajectory_per_mm[chosen])
        shapes = np.array([part.data.shape for part in imaging.values()])
        return Fingerprint(grid, beat_count, np.array(list(imaging)), shapes, np.array(data), np.array(trajectory))

    def difference(self, grid: Grid, beat_count: int, imaging: Mapping[int, Readouts]) -> str | None:
        """How that scan differs from this one, as a clause. Returns None if it is the same."""
        if grid.shape != self.grid.shape or not np.allclose(grid.fov_mm, self.grid.fov_mm, rtol=TOLERANCE):
            return "its matrix or its field of view differs"
        if beat_count != self.beat_count:
            return f"it has {beat_count} beats where that had {self.beat_count}"
        beats = self.beats.tolist()
        other = Fingerprint.of(grid, beat_count, {beat: imaging[beat] for beat in beats if beat in imaging})
        if not np.array_equal(other.shapes, self.shapes):
            return "its beats have other numbers of coils or samples"
        for name, ours, theirs in (
            ("data differ", self.data, other.data),
            ("trajectory differs", self.trajectory_per_mm, other.trajectory_per_mm),
        ):
            errors, sizes = (np.linalg.norm(each.reshape(len(beats), -1), axis=1) for each in (theirs - ours, ours))
            if (errors > TOLERANCE * sizes).any():
                return f"its {name}"
        return None
