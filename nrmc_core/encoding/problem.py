"""Data together with the model that should predict them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from nrmc_core import backend
from nrmc_core.encoding.data import ImagingData
from nrmc_core.encoding.model import EncodingModel, Equation
from nrmc_core.encoding.state import State
from nrmc_core.operators import stack
from nrmc_core.scan import Grid


@dataclass(frozen=True)
class Problem:
    data: ImagingData
    model: EncodingModel

    @property
    def grid(self) -> Grid:
        return self.model.grid

    def coarsened(self, voxel_mm: float) -> "Problem":
        """The centre of k-space, on a coarser grid."""
        grid = self.grid.coarsened(voxel_mm)
        return self if grid == self.grid else Problem(self.data.resampled_to(grid), self.model.resampled_to(grid))

    def split(self, every: int) -> tuple["Problem", "Problem"]:
        """Most of the readouts, and one in `every` of them."""
        most, few = self.data.split(every)
        return Problem(most, self.model), Problem(few, self.model)

    def to_device(self) -> "Problem":
        """On the GPU. The data follow as each equation is set up."""
        return Problem(self.data, replace(self.model, coil_maps=backend.to_device(self.model.coil_maps)))

    def equation(self, state: State) -> Equation:
        """For the image in this state, and so without its deformation."""
        return self.model.equation(self.data.samples(state))

    def stacked(self, states: Sequence[State]) -> Equation:
        """Nonrigid SENSE: for the image at end-expiration, from all of the states."""
        operators, parts = [], []
        for state in states:
            sense, data = self.equation(state)
            operators.append(sense @ self.model.deform(state.deformation) if state.deformation else sense)
            parts.append(data.T)
        return Equation(stack(operators), backend.namespace(parts[0]).concatenate(parts).T)
