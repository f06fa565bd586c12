"""From magnetisation on a fine grid to what the scanner's own grid would see of it."""

from collections.abc import Callable

import finufft
import numpy as np
from scipy import fft

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Grid

FINENESS = 1.5
"""Fine voxels per image voxel. Above 1, the data hold detail that no image on the scan's grid explains exactly, which
avoids the inverse crime. The cost grows with its cube, so it is judged to stay below 2.
"""


class Encoder:
    """Fourier sums over `fine_grid`, scaled as if they ran over the voxels of `grid`."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.fine_grid = Grid(tuple(2 * round(FINENESS * n / 2) for n in grid.shape), grid.fov_mm)
        self._voxel_share = float(np.prod(self.fine_grid.voxel_mm / grid.voxel_mm))

    def samples(
        self, magnetisation: ComplexArray, coil_maps: ComplexArray, trajectory_per_mm: RealArray
    ) -> ComplexArray:
        """Return `sum S(r) m(r) exp(-2 pi i k.r)` as complex64 [coil, sample], at `trajectory_per_mm` [sample, 3]."""
        plan = finufft.Plan(2, self.fine_grid.shape, eps=3e-4, isign=-1, dtype="complex64", upsampfac=1.25, nthreads=1)
        radians = 2 * np.pi * trajectory_per_mm * self.fine_grid.voxel_mm
        plan.setpts(*np.ascontiguousarray(radians.T, np.float32))
        return self._voxel_share * np.stack([plan.execute(coil_map * magnetisation) for coil_map in coil_maps])

    def perfect_image(
        self, magnetisation: ComplexArray, response: Callable[[RealArray], ComplexArray] | None = None,
        is_stack: bool = False,
    ) -> ComplexArray:  # fmt: skip
        """Return the image on `grid` from all k-space within the readouts' reach: an ellipsoid, or a stack's cylinder.

        `response` weights k-space as a function of its radius, which is 1 at that reach.
        """
        cells = np.ix_(*(np.rint(fft.fftfreq(n) * n).astype(int) for n in self.grid.shape))
        along, *across = ((2 * cell / n) ** 2 for cell, n in zip(cells, self.grid.shape, strict=True))
        squared = sum(across, along * (not is_stack))
        weights = (squared <= 1) * (response(np.sqrt(squared)) if response else 1)
        spectrum = self._voxel_share * fft.fftn(fft.ifftshift(magnetisation))[cells]
        image: ComplexArray = fft.fftshift(fft.ifftn(spectrum * weights.astype(np.complex64)))
        return image
