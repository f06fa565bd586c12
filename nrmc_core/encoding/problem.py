"""Data together with the model that should predict them."""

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
from nrmc_core.solvers.least_squares import LeastSquares

STRETCH = 1.5
"""How far warps and coil maps can carry an image's frequencies beyond its own grid's."""
HELD_SHARE = 0.5
"""Of a GPU's free memory, for the data. The rest is for the maps, the oversampled grids and the solver's images."""


@dataclass(frozen=True)
class Problem:
    data: ImagingData
    model: EncodingModel

    @property
    def grid(self) -> Grid:
        return self.model.grid

    def coarsened(self, voxel_mm: float, thin: bool = True) -> "Problem":
        """The centre of k-space, on a coarser grid; if `thin`, without samples far beyond its need."""
        grid = self.grid.coarsened(voxel_mm)
        if grid == self.grid:
            return self
        return Problem(self.data.resampled_to(grid, thin), self.model.resampled_to(grid))

    def split(self, every: int) -> tuple["Problem", "Problem"]:
        """Most of the readouts, and one in `every` of them."""
        most, few = self.data.split(every)
        return Problem(most, self.model), Problem(few, self.model)

    def of_beats(self, beats: IntArray, merits: RealArray | None = None) -> "Problem":
        """Some of them, with density weights of their own. Any `merits` [beat of the scan] go into those."""
        if merits is None and beats.tolist() == list(self.data.readouts):
            return self
        if self._is_large:
            release_freed_memory()
        readouts = {beat: self.data.readouts[beat] for beat in beats.tolist()}
        place = partial(backend.to_device_of, self.model.coil_maps)
        return replace(self, data=ImagingData.density_weighted(self.grid, readouts, place, merits))

    def on(self, place: Place) -> "Problem":
        """Where the work is to be done. The data follow as each equation is set up."""
        maps = place(self.model.coil_maps)
        return self if maps is self.model.coil_maps else Problem(self.data, replace(self.model, coil_maps=maps))

    def equation(self, state: State) -> Equation:
        """For the image in this state, and so without its deformation."""
        return self.model.equation(self.data.samples(state), state)

    def equations(self, states: Sequence[State]) -> list[Equation]:
        """Nonrigid SENSE: one for each state, all for the image at end-expiration."""
        return self.model.for_each(self._deformed, states)

    def least_squares(self, states: Sequence[State]) -> LeastSquares:
        """Of the `equations`. Those of a very large scan come in parts.

        To save memory, each pass sets up those parts again, unless a GPU has room to hold them.
        """
        if not self._is_large:
            return LeastSquares(self.equations(states))
        release_freed_memory()

        def equations() -> Iterator[Equation]:
            return chain.from_iterable(map(self._in_parts, states))

        return LeastSquares(list(equations()) if self._fits_on_gpu(states) else equations)

    def _deformed(self, state: State) -> Equation:
        return self.equation(state).after(self._deformation(state))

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
        """Whether `predictions` would save time. With very many samples, the transforms cost little beside them."""
        coarse = self.grid.coarsened(self.voxel_mm_of(image) / STRETCH)
        return 2 * math.prod(coarse.shape) <= math.prod(self.grid.shape) and not self._is_large

    def voxel_mm_of(self, image: ComplexArray) -> float:
        """The smallest side, for an image on any matrix."""
        return float(Grid(image.shape, self.grid.fov_mm).voxel_mm.min())

    def predictions(self, image: ComplexArray, states: Sequence[State]) -> Iterator[ComplexArray]:
        """What each of the `equations` gives for a much coarser `image`, worked out on a grid that suits it.

        Samples beyond that grid's k-space get zero. That grid's operators are freed before this returns.
        """
        coarse = self.coarsened(self.voxel_mm_of(image) / STRETCH, thin=False)
        first, operators = common_first_factor([operator for operator, _ in coarse.equations(states)])
        image = coarse.model.upsample(image) * math.sqrt(math.prod(coarse.grid.shape) / math.prod(self.grid.shape))
        shared, grid = image if first is None else first.forward(image), coarse.grid
        centres = deque(operator.forward(shared) for operator in operators)
        return (self._padded(centres.popleft(), state, grid) for state in states)

    def _padded(self, centre: ComplexArray, state: State, coarse: Grid) -> ComplexArray:
        """[coil, sample] for all of a state's samples, from those within the k-space of `coarse`."""
        xp, parts = backend.namespace(centre), (self.data.readouts[beat] for beat in state.beats.tolist())
        inside = np.concatenate([part.in_kspace_of(coarse, ellipsoid=True) for part in parts])
        rows = backend.to_device_of(centre, inside * np.cumsum(inside))
        return xp.take(xp.concatenate([xp.zeros((1, len(centre)), np.complex64), centre.T]), rows, axis=0).T

    def stacked(self, states: Sequence[State]) -> Equation:
        """The `equations` as one, with their samples end to end."""
        operators, parts = zip(*self.equations(states), strict=True)
        return Equation(stack(operators), backend.namespace(parts[0]).concatenate([part.T for part in parts]).T)
