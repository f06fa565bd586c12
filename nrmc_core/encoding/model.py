"""The encoding model of one state, `corrections(F S) G T`, and its derivative."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from nrmc_core import backend
from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.calibration.coil_maps import maps_on
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.data import Samples
from nrmc_core.encoding.state import Deformation
from nrmc_core.operators import LinearOperator, Multiply, Sense, Warp
from nrmc_core.operators.linear import Product
from nrmc_core.operators.resample import resample, resample_smooth, resample_smooth_adjoint, spatial_derivatives
from nrmc_core.scan import Grid


class Equation(NamedTuple):
    """`operator(x) = data`, with both sides multiplied by the root of the density weights."""

    operator: LinearOperator
    data: ComplexArray


class Gradient(NamedTuple):
    """Half the squared residual, and its derivatives."""

    misfit: float
    image: ComplexArray
    deformations: list[RealArray]
    """For each, [4, slice, phase, read] on its own matrix: by the field's three components in mm, then the log gain."""


@dataclass(frozen=True)
class EncodingModel:
    grid: Grid
    coil_maps: ComplexArray
    """[virtual coil, slice, phase, read] on `grid`. The work is done on the device that holds them."""
    tolerance: float
    corrections: Sequence[Correction] = ()
    warp: Callable[[RealArray, float], LinearOperator] = Warp
    """Takes a field in voxels, and the tolerance."""

    def resampled_to(self, grid: Grid) -> "EncodingModel":
        return replace(self, grid=grid, coil_maps=maps_on(self.coil_maps, grid.shape))

    def equation(self, samples: Samples) -> Equation:
        """For the image as it was while `samples` were taken: SENSE inside every correction, without a warp."""
        readouts = samples.readouts
        trajectory = backend.to_device_of(self.coil_maps, readouts.cycles_per_voxel(self.grid))
        weights = backend.to_device_of(self.coil_maps, samples.weights)
        sense: LinearOperator = Sense(self.coil_maps, trajectory, weights, self.tolerance)
        for correction in self.corrections:
            sense = correction.wrap(sense, samples)
        return Equation(sense, backend.to_device_of(self.coil_maps, readouts.data * np.sqrt(samples.weights)))

    def deform(self, deformation: Deformation) -> LinearOperator:
        """From the image at end-expiration to the image in a state."""
        voxels = deformation.field_mm / self.grid.voxel_mm.astype(np.float32)[:, None, None, None]
        warp = self.warp(self._on_grid(voxels), self.tolerance)
        if deformation.log_gain is None:
            return warp
        return Multiply(backend.namespace(self.coil_maps).exp(self._on_grid(deformation.log_gain))) @ warp

    def gradient(self, image: ComplexArray, states: Iterable[tuple[Equation, Deformation]]) -> Gradient:
        """Of the misfit of `image`, summed over the states. The derivatives by the deformations are on the host.

        A deformed image changes with its field as the image's deformed slope, and with its log gain as itself.
        Corrections come after the deformation, so they enter through their adjoint alone.
        """
        xp = backend.namespace(image)
        slopes_and_image = [*spatial_derivatives(image, self.grid.fov_mm), image]
        misfit, by_image, by_deformations = 0.0, xp.zeros_like(image), []
        factored = ((equation, each.field_mm.shape[1:], self.deform(each).factors) for equation, each in states)
        # As in `stack`, a first factor that the deformations have in common is applied once.
        for first, group in groupby(factored, key=lambda state: state[2][-1]):
            inputs = [first.forward(part) for part in slopes_and_image]
            by_input = xp.zeros(first.output_shape, np.complex64)
            for (sense, data), shape, factors in group:
                rest = Product(*factors[:-1]) if len(factors) > 1 else Multiply(xp.ones(image.shape, np.float32))
                deformed = [rest.forward(part) for part in inputs]
                residual = sense.forward(deformed[-1]) - data
                misfit += backend.inner(residual.T, residual.T) / 2
                back_projection = sense.adjoint(residual)
                by_input += rest.adjoint(back_projection)
                conjugate = back_projection.conj()
                by_voxel = xp.stack([(conjugate * part).real for part in deformed])
                by_deformations.append(backend.to_host(resample_smooth_adjoint(by_voxel, shape)))
            by_image += first.adjoint(by_input)
        return Gradient(misfit, by_image, by_deformations)

    def upsample(self, image: ComplexArray) -> ComplexArray:
        """An image solved on a coarser grid, on this one. A voxel's value is its share of the signal."""
        image = backend.to_device_of(self.coil_maps, image)
        return resample(image, self.grid.shape) * (image.size / math.prod(self.grid.shape))

    def _on_grid(self, smooth: RealArray) -> RealArray:
        return resample_smooth(backend.to_device_of(self.coil_maps, smooth), self.grid.shape)
