"""The trajectory that the readouts carry themselves."""

from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.roles import Role
from gadgets.mrd.trajectory_source import TrajectorySource
from nrmc_core.arrays import RealArray


class AttachedTrajectory(TrajectorySource):
    def covers(self, role: Role) -> bool:
        return True

    def look_up(self, role: Role, block: list[Acquisition]) -> list[RealArray]:
        return [each.trajectory[each.kept] for each in block]
