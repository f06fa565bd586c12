"""The trajectory that the readouts carry themselves."""

from gadgets.ingest.roles import Role
from gadgets.ingest.trajectories.source import TrajectorySource
from gadgets.mrd.acquisition import Acquisition
from nrmc_core.arrays import RealArray


class AttachedTrajectory(TrajectorySource):
    def covers(self, role: Role) -> bool:
        return True

    def look_up(self, role: Role, block: list[Acquisition]) -> list[RealArray]:
        return [each.trajectory[each.kept] for each in block]
