"""What a source of trajectories is."""

from abc import ABC, abstractmethod
from collections import Counter

from gadgets.ingest.roles import Role
from gadgets.mrd.acquisition import Acquisition
from nrmc_core.arrays import RealArray


class TrajectorySource(ABC):
    """Gives the k-space positions of one scan's readouts. Their unit is worked out afterwards, as for any scan."""

    @abstractmethod
    def covers(self, role: Role) -> bool: ...

    def line_up(self, role: Role, block: list[Acquisition], left_out: Counter[str]) -> list[Acquisition]:
        """The role's next block, joined or cut to the readouts that the source knows. `look_up` follows, with those."""
        return block

    @abstractmethod
    def look_up(self, role: Role, block: list[Acquisition]) -> list[RealArray]:
        """[kept sample, column] for each readout of the role's next block. Columns are read, phase and slice."""

    def finish(self) -> bool:
        """Check the source against the whole scan. True if it shows that the scan stopped early."""
        return False
