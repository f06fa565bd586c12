"""The multi-coil acquisition model, without and with motion."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.operators.cpu.packed_sense import PackedSense
from nrmc_core.operators.gpu.sense import GroupedSense
from nrmc_core.operators.linear import Product
from nrmc_core.operators.nufft import DEFAULT_TOLERANCE, OVERSAMPLING, check_trajectory
from nrmc_core.operators.taps import gridding_kernel
from nrmc_core.operators.warp import Warp
from nrmc_core.runtime import backend


class Sense(Product):
    """The SENSE encoding operator, `y_c(k) = sum S_c(r) x(r) exp(-2 pi i k.r)`, from an image to [coil, sample].

    With density weights W, it is `W^(1/2) F S`, where S holds the coil maps and F is the NUFFT.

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
        engine = PackedSense if backend.on_host(coil_maps) else GroupedSense
        kernel = gridding_kernel(tolerance, OVERSAMPLING)
        super().__init__(engine(coil_maps, trajectory.astype(np.float32, copy=False), roots, kernel))


class NonrigidSense(Product):
    """SENSE encoding of a deformed image, `Sense(...) @ Warp(field)`: the tissue moves, and the coils stay.

    Args:
        coil_maps: [coil, *image shape] complex, with two or three image axes.
        trajectory: [sample, axis] in cycles per voxel, with its columns in the order of the image's axes.
        field: [axis, *image shape] a backward displacement field in voxels, as `Warp` takes it.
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
