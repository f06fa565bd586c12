"""Coarse images of each coil on its own, by least squares."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.calibration.density import density_weights
from nrmc_core.operators.nufft import Nufft
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Place
from nrmc_core.runtime.threads import parallel_map, thread_count
from nrmc_core.solvers.cg import conjugate_gradient

RIDGE = 1e-3
"""The weight of the Tikhonov penalty. Density weights put the eigenvalues of sampled k-space near 1, so it biases an
image by about 0.1%. It is a judgement: far below 1, and no smaller than the NUFFT's error of 1e-3, which could
otherwise make the normal operator indefinite.
"""


class CoilImages:
    """Solves `(F^H W F + RIDGE) x = F^H W y` for each coil's data y, by conjugate gradients.

    F is the NUFFT, and W holds the density weights. F^H W F is a convolution with the point-spread function, and so is
    applied by FFTs on a grid of twice the size (Toeplitz embedding). The samples are therefore gridded only once.
    """

    def __init__(self, data: ComplexArray, trajectory: RealArray, shape: Shape, place: Place = backend.to_host) -> None:
        """`data` is [coil, sample], and `trajectory` [sample, 3] in cycles per voxel. `solve` works at `place`.

        The samples are gridded on the host in any case. The solve amplifies a NUFFT's error about tenfold, so with one
        NUFFT for each device, their images of a measured heart differed by 0.6%.
        """
        weights = density_weights(shape, trajectory)
        self._shape, self._doubled = shape, tuple(2 * n if n > 1 else 1 for n in shape)
        point_spread = Nufft(self._doubled, trajectory, threads=1).adjoint(weights)
        self._transfer_function = place(
            backend.fft(np.fft.ifftshift(point_spread)).real / np.float32(point_spread.size)
        )

        def gridded(coils: range) -> list[ComplexArray]:
            nufft = Nufft(shape, trajectory, threads=1)
            return [nufft.adjoint(data[coil] * weights) for coil in coils]

        # A thread has whole coils, since FINUFFT's own threads add up in an order that changes from run to run.
        shares = thread_count()
        coils = [range(len(data) * share // shares, len(data) * (share + 1) // shares) for share in range(shares)]
        images = [image for part in parallel_map(gridded, coils) for image in part]
        self._gridded: ComplexArray = place(np.stack(images))

    def solve(self, iterations: int, support: RealArray | None = None) -> ComplexArray:
        """Return the images [coil, slice, phase, read] after so many `iterations`.

        A `support` s [slice, phase, read], from 0 to 1, turns the penalty into `RIDGE |x / s|^2`. A voxel then takes up
        signal less readily where s is small, and none where it is 0.
        """
        if support is None:
            return conjugate_gradient(lambda x: self._convolved(x) + RIDGE * x, self._gridded, iterations)
        return support * conjugate_gradient(
            lambda x: support * self._convolved(support * x) + RIDGE * x, support * self._gridded, iterations
        )

    def _convolved(self, images: ComplexArray) -> ComplexArray:
        """Apply F^H W F: zero-pad, multiply by the transfer function in k-space, and crop."""
        inside, axes = (slice(None), *(slice(n) for n in self._shape)), (1, 2, 3)
        padded = backend.namespace(images).zeros((len(images), *self._doubled), np.complex64)
        padded[inside] = images
        spectrum = backend.fft(padded, axes, overwrite=True)
        spectrum *= self._transfer_function
        return backend.fft(spectrum, axes, inverse=True, overwrite=True)[inside]
