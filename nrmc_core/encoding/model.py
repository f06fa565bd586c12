"""The forward model of one breathing state, `A = corrections(W^(1/2) F S) G T`, and its derivative.

T is the warp, G a smooth gain, S the coil maps, F the NUFFT and W the density weights.
"""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ArrayOf, ComplexArray, Element, RealArray
from nrmc_core.calibration.coil_maps import maps_on
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.data import Samples
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.operators import LinearOperator, Multiply, Sense, Warp
from nrmc_core.operators.linear import Product
from nrmc_core.operators.resample import resample, resample_smooth, resample_smooth_adjoint, spatial_derivatives
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Scalar
from nrmc_core.runtime.threads import Item, Value, parallel_map
from nrmc_core.solvers.least_squares import difference, energy


class Equation(NamedTuple):
    """`operator(x) = data`, with both sides multiplied by the root of the density weights."""

    operator: LinearOperator
    data: ComplexArray

    def after(self, first: LinearOperator | None) -> "Equation":
        """Return `operator(first(x)) = data`."""
        return self if first is None else Equation(self.operator @ first, self.data)


class Gradient(NamedTuple):
    """Half the squared residual, and its derivatives, all on the image's device."""

    misfit: Scalar
    image: ComplexArray
    deformations: list[RealArray]
    """For each, [4, slice, phase, read] on its own matrix: by the field's three components in mm, then the log gain."""


@dataclass(frozen=True)
class EncodingModel:
    """What the forward models of all states share."""

    grid: Grid
    coil_maps: ComplexArray
    """[virtual coil, slice, phase, read] on any matrix. The work is done on the device that holds them."""
    tolerance: float
    corrections: Sequence[Correction] = ()
    warp: Callable[[RealArray, float], LinearOperator] = Warp
    """Takes a field in voxels, and the tolerance."""
    _wrapping: threading.Lock = field(default_factory=threading.Lock, compare=False, repr=False)
    """Equations are set up side by side, which a user's correction need not be ready for."""

    @cached_property
    def _maps_on_grid(self) -> ComplexArray:
        """The maps on the image's matrix. Coils come last in memory, or else each operator would keep a copy."""
        maps, xp = self.coil_maps, backend.namespace(self.coil_maps)
        if maps.shape[1:] != self.grid.shape:
            return maps_on(maps, self.grid.shape)
        return xp.moveaxis(xp.ascontiguousarray(xp.moveaxis(maps, 0, -1)), -1, 0)

    def for_each(self, set_up: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Call `set_up` for each of the `items`, to make several operators. The CPU makes them side by side."""
        in_parallel = backend.on_host(self._maps_on_grid) and len(items) > 1
        return parallel_map(set_up, items) if in_parallel else list(map(set_up, items))

    def resampled_to(self, grid: Grid) -> "EncodingModel":
        return replace(self, grid=grid)

    def equation(self, samples: Samples, state: State) -> Equation:
        """Return SENSE, inside every correction, for the image as it was in `state`. It has no warp.

        The data are multiplied by `exp(2 pi i k . d)`, which undoes each beat's translation d by the shift theorem.
        """
        readouts, xp = samples.readouts, backend.namespace(self.coil_maps)
        trajectory, weights = self._placed(readouts.cycles_per_voxel(self.grid)), self._placed(samples.weights)
        sense: LinearOperator = Sense(self._maps_on_grid, trajectory, weights, self.tolerance)
        with self._wrapping:
            for correction in self.corrections:
                sense = correction.wrap(sense, samples)
        # A phase ramp undoes each beat's translation.
        radians = np.zeros((state.beats.max() + 1, 3), np.float32)
        radians[state.beats] = 2 * np.pi * state.shifts_mm / self.grid.voxel_mm
        angles = backend.row_dots(trajectory, xp.take(self._placed(radians), self._placed(samples.beats), axis=0))
        ramp = (xp.cos(angles) + 1j * xp.sin(angles)) * xp.sqrt(weights)
        return Equation(sense, (self._placed(readouts.data.T) * ramp[:, None]).T)

    def deform(self, deformation: Deformation) -> LinearOperator:
        """Return `G T`, which takes the image at end-expiration to the image in one state."""
        field_mm, voxel_mm = deformation.field_mm, self.grid.voxel_mm.astype(np.float32)[:, None, None, None]
        voxels = field_mm / backend.constant_for(field_mm, voxel_mm)
        warp = self.warp(self._on_grid(voxels), self.tolerance)
        if deformation.log_gain is None:
            return warp
        return Multiply(backend.namespace(self.coil_maps).exp(self._on_grid(deformation.log_gain))) @ warp

    def gradient(self, image: ComplexArray, states: Iterable[tuple[Equation, Deformation]]) -> Gradient:
        """Differentiate the misfit `sum_j |E_j G_j T_j x - y_j|^2 / 2`, where E_j is SENSE with its corrections.

        Let b_j be the residual's back-projection through E_j. The derivative by the field is `Re(conj(b_j) G_j T_j grad
        x)`, and that by the log gain `Re(conj(b_j) G_j T_j x)`. Corrections so enter through their adjoint alone.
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
                residual = difference(sense.forward(deformed[-1]), data)
                misfit = misfit + energy(residual) / 2
                back_projection = sense.adjoint(residual)
                by_input += rest.adjoint(back_projection)
                conjugate = back_projection.conj()
                by_voxel = xp.stack([(conjugate * part).real for part in deformed])
                by_deformations.append(resample_smooth_adjoint(by_voxel, shape))
            by_image += first.adjoint(by_input)
        return Gradient(misfit, by_image, by_deformations)

    def upsample(self, image: ComplexArray) -> ComplexArray:
        """Interpolate an image that was solved on a coarser grid to this one. Its sum, the signal at k = 0, is kept."""
        return resample(self._placed(image), self.grid.shape) * (image.size / math.prod(self.grid.shape))

    def _on_grid(self, smooth: RealArray) -> RealArray:
        return resample_smooth(self._placed(smooth), self.grid.shape)

    def _placed(self, array: ArrayOf[Element]) -> ArrayOf[Element]:
        return backend.to_device_of(self.coil_maps, array)
