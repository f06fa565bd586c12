"""The interface of a source of trajectories, and the default source: the readouts themselves."""

from abc import ABC, abstractmethod
from collections import Counter

from gadgets.ingest.roles import Role
from gadgets.mrd.acquisition import Acquisition
from nrmc_core.arrays import RealArray


class TrajectorySource(ABC):
    """Gives the k-space positions of one scan's readouts, in any unit. The unit is inferred afterwards."""

    @abstractmethod
    def covers(self, role: Role) -> bool:
        """Whether this source has the trajectories of the readouts with this role."""

    def line_up(self, role: Role, block: list[Acquisition], left_out: Counter[str]) -> list[Acquisition]:
        """Return the role's next block with its readouts joined, cut or dropped to match the source's own.

        `look_up` is then called with the result. Readouts that are dropped are counted in `left_out`.
        """
        return block

    @abstractmethod
    def look_up(self, role: Role, block: list[Acquisition]) -> list[RealArray]:
        """Return [kept sample, column] for each readout of the role's next block. Columns are read, phase, slice."""

    def finish(self) -> bool:
        """Check the source against the whole scan, and return True if it shows that the scan stopped early."""
        return False


class AttachedTrajectory(TrajectorySource):
    """The trajectory that each MRD readout carries with its data."""

    def covers(self, role: Role) -> bool:
        return True

    def look_up(self, role: Role, block: list[Acquisition]) -> list[RealArray]:
        return [each.trajectory[each.kept] for each in block]
