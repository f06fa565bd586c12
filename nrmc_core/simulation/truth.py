"""What a reconstruction of a simulated scan should find."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nrmc_core.arrays import Array, Mask, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.simulation.anatomy import Anatomy
from nrmc_core.simulation.hardware import FLAT_SLAB_SHARE


@dataclass(frozen=True)
class Truth:
    """What a simulated scan should show, at end-expiration.

    Volumes are [slice, phase, read] on `grid`, and vectors (slice, phase, read).

    Attributes:
        grid: The scan's matrix and field of view.
        image: float32: a scan without motion or noise, shaded by the coils' root sum of squares. Blood is about 1.
        heart: bool: within the pericardium.
        vessels: bool: the coronaries and their immediate surroundings.
        outside: bool: the rest of the body, away from the slab's ends.
        shifts_mm: [beat, 3] where the heart was, relative to end-expiration.
        corrupted: [beat] bool: coughs and ectopic beats, which no breathing motion explains.
        heart_centre_mm: [3] from the centre of the field of view.
        coronaries_mm: [artery, point, 3] centrelines: left anterior descending, circumflex, right.
        coronary_radius_mm: The radius of all three arteries.
        times_s: [beat] in a continuous scan, when the heart was at each of `shifts_mm`; from the first readout.
    """

    grid: Grid
    image: RealArray
    heart: Mask
    vessels: Mask
    outside: Mask
    shifts_mm: RealArray
    corrupted: Mask
    heart_centre_mm: RealArray
    coronaries_mm: RealArray
    coronary_radius_mm: float
    times_s: RealArray | None = None

    def arrays(self) -> dict[str, Array]:
        """Everything as plain arrays, for `np.savez(path, **truth.arrays())`."""
        values = {name: value for name, value in vars(self).items() if name != "grid" and value is not None}
        return {name: np.asarray(value) for name, value in (values | {"fov_mm": self.grid.fov_mm}).items()}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array]) -> "Truth":
        """The inverse of `arrays`; takes what `np.load` returns."""
        values = dict(arrays)
        grid = Grid(values["image"].shape, tuple(values.pop("fov_mm").tolist()))
        return Truth(grid, coronary_radius_mm=float(values.pop("coronary_radius_mm")), **values)


def regions(grid: Grid, anatomy: Anatomy) -> tuple[Mask, Mask, Mask]:
    """Return the masks `heart`, `vessels` and `outside` that `Truth` describes."""
    positions_mm = np.stack(np.meshgrid(*grid.axes_mm(), indexing="ij"), axis=-1)
    in_heart_frame_mm = (positions_mm - anatomy.heart_centre_mm) @ anatomy.heart_axes
    heart = np.linalg.norm(in_heart_frame_mm / anatomy.pericardium_radii_mm, axis=-1) <= 1

    reach_mm = anatomy.coronary_radius_mm + max(2.0, 0.7 * grid.voxel_mm.max())
    centrelines = KDTree(anatomy.coronaries_mm.reshape(-1, 3))
    vessels = np.isfinite(centrelines.query(positions_mm, distance_upper_bound=reach_mm)[0])

    body = anatomy.below_skin_mm(positions_mm[..., 1], positions_mm[..., 2]) > 0
    excited = np.abs(positions_mm[..., 0]) <= FLAT_SLAB_SHARE * grid.fov_mm[0] / 2
    return heart, vessels, body & excited & ~heart & ~vessels
