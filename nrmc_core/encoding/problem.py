"""The inverse problem: the data, together with the model that should predict them."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data import thinning
from nrmc_core.data.scan import Grid
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.model import EncodingModel, Equation
from nrmc_core.encoding.state import State
from nrmc_core.operators import LinearOperator, stack
from nrmc_core.operators.linear import common_first_factor
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Place
from nrmc_core.runtime.machine import release_freed_memory
from nrmc_core.runtime.threads import parallel_map
from nrmc_core.solvers.least_squares import LeastSquares

BANDWIDTH_GROWTH = 1.5
"""The factor by which warps and coil maps can widen an image's spectrum. It is a judgement that allows for tissue being
compressed by a third."""
HELD_SHARE = 0.5
"""The share of a GPU's free memory that the data may take. It is a judgement that leaves the rest for the maps, the
oversampled grids and the solver's images."""


@dataclass(frozen=True)
class Problem:
    """The data and the model on one grid. Together with a list of states, they give the equations to solve."""

    data: ImagingData
    model: EncodingModel

    @property
    def grid(self) -> Grid:
        return self.model.grid

    def coarsened(self, voxel_mm: float, thin: bool = True) -> "Problem":
        """Return the problem of the centre of k-space, on a coarser grid. `resampled_to` explains `thin`."""
        grid = self.grid.coarsened(voxel_mm)
        if grid == self.grid:
            return self
        return Problem(self.data.resampled_to(grid, thin), self.model.resampled_to(grid))

    def split(self, every: int) -> tuple["Problem", "Problem"]:
        """Return the problem of the readouts to fit, and that of the one in `every` of them that is held out."""
        most, few = self.data.split(every)
        return Problem(most, self.model), Problem(few, self.model)

    def of_beats(self, beats: IntArray, merits: RealArray | None = None) -> "Problem":
        """Return the problem of these `beats`, with density weights of their own that follow any `merits` [beat]."""
        if merits is None and beats.tolist() == list(self.data.readouts):
            return self
        if self._is_large:
            release_freed_memory()
        readouts = {beat: self.data.readouts[beat] for beat in beats.tolist()}
        place = partial(backend.to_device_of, self.model.coil_maps)
        return replace(self, data=ImagingData.density_weighted(self.grid, readouts, place, merits))

    def on(self, place: Place) -> "Problem":
        """Move the work to a device. The data follow as each equation is set up."""
        maps = place(self.model.coil_maps)
        return self if maps is self.model.coil_maps else Problem(self.data, replace(self.model, coil_maps=maps))

    def equation(self, state: State) -> Equation:
        """Return the equation for the image as it was in this `state`, and so without its deformation."""
        return self.model.equation(self.data.samples(state), state)

    def undeformed_equations(self, states: Sequence[State]) -> list[Equation]:
        """Return the `equation` of each state."""
        if backend.on_host(self.model.coil_maps):
            return self.model.for_each(self.equation, states)
        # Only this thread may use the GPU, but others can join the readouts, which takes longer than to send them.
        return list(map(self.model.equation, parallel_map(self.data.samples, states), states))

    def equations(self, states: Sequence[State]) -> list[Equation]:
        """Return nonrigid SENSE, `A_j x = y_j`, for each state j. In all of them, x is the image at end-expiration."""
        deformations = self.model.for_each(self._deformation, states)
        return list(map(Equation.after, self.undeformed_equations(states), deformations))

    def least_squares(self, states: Sequence[State]) -> LeastSquares:
        """Return the cost `sum_j |A_j x - y_j|^2 / 2` of the `equations`.

        Those of a very large scan come in batches. To save memory each pass sets them up again, unless a GPU has room
        to hold them.
        """
        if not self._is_large:
            return LeastSquares(self.equations(states))
        release_freed_memory()

        def equations() -> Iterator[Equation]:
            return chain.from_iterable(map(self._in_parts, states))

        return LeastSquares(list(equations()) if self._fits_on_gpu(states) else equations)

    def _in_parts(self, state: State) -> Iterator[Equation]:
        deformation = self._deformation(state)
        for rows in thinning.batches(np.array([len(self.data.weights[beat]) for beat in state.beats.tolist()])):
            part = replace(state, beats=state.beats[rows], shifts_mm=state.shifts_mm[rows])
            yield self.equation(part).after(deformation)

    def _deformation(self, state: State) -> LinearOperator | None:
        return self.model.deform(state.deformation) if state.deformation else None

    def _fits_on_gpu(self, states: Sequence[State]) -> bool:
        """A sample has its data, a position and a weight, and each state a position and a gain for every voxel."""
        maps = self.model.coil_maps
        needed = self.data.sample_count * (8 * len(maps) + 16) + 16 * len(states) * math.prod(self.grid.shape)
        return not backend.on_host(maps) and needed <= HELD_SHARE * backend.free_device_bytes()

    @property
    def _is_large(self) -> bool:
        return self.data.sample_count > thinning.MOST_HELD

    def is_much_finer_than(self, image: ComplexArray) -> bool:
        """Whether `predictions` would save time for this `image`. With very many samples, the FFTs hardly matter."""
        coarse = self.grid.coarsened(self.voxel_mm_of(image) / BANDWIDTH_GROWTH)
        return 2 * math.prod(coarse.shape) <= math.prod(self.grid.shape) and not self._is_large

    def voxel_mm_of(self, image: ComplexArray) -> float:
        """Return the smallest side of a voxel of an `image` on any matrix over the field of view."""
        return float(Grid(image.shape, self.grid.fov_mm).voxel_mm.min())

    def predictions(self, image: ComplexArray, states: Sequence[State]) -> Iterator[ComplexArray]:
        """Yield `A_j x` for each state and a much coarser `image` x, computed on a grid that suits that image.

        Samples beyond that grid's k-space get zero. Its operators are freed before this returns.
        """
        coarse = self.coarsened(self.voxel_mm_of(image) / BANDWIDTH_GROWTH, thin=False)
        first, operators = common_first_factor([operator for operator, _ in coarse.equations(states)])
        image = coarse.model.upsample(image) * math.sqrt(math.prod(coarse.grid.shape) / math.prod(self.grid.shape))
        shared, grid = image if first is None else first.forward(image), coarse.grid
        centres = deque(operator.forward(shared) for operator in operators)
        return (self._padded(centres.popleft(), state, grid) for state in states)

    def _padded(self, centre: ComplexArray, state: State, coarse: Grid) -> ComplexArray:
        """[coil, sample] for all of a state's samples, from those within the k-space of `coarse`."""
        xp, parts = backend.namespace(centre), (self.data.readouts[beat] for beat in state.beats.tolist())
        masks = [part.in_kspace_of(coarse, ellipsoid=True) for part in parts]
        inside = backend.to_device_of(centre, np.concatenate(masks))
        rows = inside * xp.cumsum(inside)
        return xp.take(xp.concatenate([xp.zeros((1, len(centre)), np.complex64), centre.T]), rows, axis=0).T

    def stacked(self, states: Sequence[State]) -> Equation:
        """Return the `equations` as one, with their samples end to end."""
        operators, parts = zip(*self.equations(states), strict=True)
        return Equation(stack(operators), backend.namespace(parts[0]).concatenate([part.T for part in parts]).T)
