"""The multi-coil acquisition model, without and with motion."""

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.operators.cpu.packed_sense import PackedSense
from nrmc_core.operators.linear import LinearOperator, Product
from nrmc_core.operators.nufft import DEFAULT_TOLERANCE, Nufft, check_trajectory
from nrmc_core.operators.warp import Warp


class Sense(Product):
    """Coil maps, then the NUFFT: from an image to [coil, sample].

    Args:
        coil_maps: [coil, *image shape] complex, with two or three image axes.
        trajectory: [sample, axis] in cycles per voxel, with its columns in the order of the image's axes.
            Beyond 0.5 it wraps round, and raises no error.
        weights: [sample] density weights. The output is multiplied by their root; do the same to the data.
        tolerance: The relative error aimed for, 3e-4 at the tightest.
    """

    def __init__(
        self,
        coil_maps: ComplexArray,
        trajectory: RealArray,
        weights: RealArray | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        check_trajectory(coil_maps.shape[1:], trajectory)
        xp = backend.namespace(coil_maps)
        roots = xp.ones(len(trajectory), np.float32) if weights is None else xp.sqrt(weights).astype(np.float32)
        if roots.shape != (len(trajectory),):
            raise ValueError(f"Give one weight for each of the {len(trajectory)} samples, not shape {roots.shape}.")
        engine = PackedSense if backend.on_host(coil_maps) else CoilByCoilSense
        super().__init__(engine(coil_maps, trajectory.astype(np.float32, copy=False), roots, tolerance))


class NonrigidSense(Product):
    """`Sense(...) @ Warp(field)`: the tissue moves, and the coils stay.

    Args:
        coil_maps: [coil, *image shape] complex, with two or three image axes.
        trajectory: [sample, axis] in cycles per voxel, with its columns in the order of the image's axes.
        field: [axis, *image shape] a pull field in voxels.
        weights: [sample] density weights. The output is multiplied by their root; do the same to the data.
        tolerance: The relative error aimed for, 3e-4 at the tightest.
    """

    def __init__(
        self,
        coil_maps: ComplexArray,
        trajectory: RealArray,
        field: RealArray,
        weights: RealArray | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        super().__init__(*(Sense(coil_maps, trajectory, weights, tolerance) @ Warp(field, tolerance)).factors)


class CoilByCoilSense(LinearOperator):
    """`Sense` on a GPU: one library NUFFT for each coil in turn, so one oversampled grid serves any number."""

    def __init__(self, coil_maps: ComplexArray, trajectory: RealArray, roots: RealArray, tolerance: float) -> None:
        self.input_shape, self.output_shape = coil_maps.shape[1:], (len(coil_maps), len(trajectory))
        self._maps, self._roots = coil_maps, roots
        self._nufft = Nufft(self.input_shape, trajectory, tolerance)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return backend.namespace(x).stack([self._nufft.forward(x * coil) * self._roots for coil in self._maps])

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        image = backend.namespace(y).zeros(self.input_shape, np.complex64)
        for coil, samples in zip(self._maps, y, strict=True):
            image += coil.conj() * self._nufft.adjoint(samples * self._roots)
        return image

    def _normal(self, x: ComplexArray) -> ComplexArray:
        image, squares = backend.namespace(x).zeros(self.input_shape, np.complex64), self._roots * self._roots
        for coil in self._maps:
            image += coil.conj() * self._nufft.adjoint(self._nufft.forward(x * coil) * squares)
        return image
