"""One 3D image from each heartbeat's navigator readouts."""

from collections.abc import Sequence

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.calibration.coil_maps import estimate_coil_maps, maps_on
from nrmc_core.calibration.coils import fit_virtual_coils
from nrmc_core.calibration.density import density_weights
from nrmc_core.data.scan import Grid, Heartbeat, Readouts
from nrmc_core.operators import Sense
from nrmc_core.operators.cpu.simd import LANES
from nrmc_core.solvers import conjugate_gradient

MAP_RESOLUTION_MM = 12.0
"""The resolution of the iNAVs' coil maps. It is a judgement of how much of k-space the first beats sample fully."""
TOLERANCE = 1e-2
"""The NUFFT's relative error. It is the pipeline's default, and is judged to lie below an iNAV's noise and aliasing."""


class InavImager:
    """Reconstructs iNAVs by CG-SENSE, which solves `A^H A x = A^H W^(1/2) y` for `A = W^(1/2) F S`.

    The navigator may therefore be undersampled. The virtual coils and their maps S come from the first heartbeats, and
    then stay fixed, so that all images are comparable.
    """

    def __init__(
        self, grid: Grid, first_beats: Sequence[Heartbeat], noise: ComplexArray | None, iterations: int
    ) -> None:
        self._grid, self._iterations = grid, iterations
        parts = [part for beat in first_beats for part in (beat.imaging, beat.inav) if part is not None]
        self._coils = fit_virtual_coils(parts, noise, LANES)
        maps = estimate_coil_maps([self._coils.apply(part) for part in parts], grid, MAP_RESOLUTION_MM)
        self._maps = maps_on(maps, grid.shape)
        self._trajectory: RealArray = np.empty(0)

    def image(self, inav: Readouts) -> RealArray:
        """Return one iNAV's float32 magnitude [slice, phase, read], in a unit common to the scan."""
        inav = self._coils.apply(inav.within(self._grid))
        if not np.array_equal(inav.trajectory_per_mm, self._trajectory):
            self._trajectory, cycles = inav.trajectory_per_mm, inav.cycles_per_voxel(self._grid)
            weights = density_weights(self._grid.shape, cycles)
            self._sense, self._roots = Sense(self._maps, cycles, weights, TOLERANCE), np.sqrt(weights)
        projected = self._sense.adjoint(inav.data * self._roots)
        return abs(conjugate_gradient(self._sense.normal, projected, self._iterations))
