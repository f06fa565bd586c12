"""Where a scan's trajectory may come from: a file here, and an entry in `TRAJECTORY_SOURCES`."""

from collections.abc import Callable

from gadgets.ingest.roles import Role
from gadgets.ingest.trajectories.attached import AttachedTrajectory
from gadgets.ingest.trajectories.source import TrajectorySource
from gadgets.ingest.trajectories.table import table_source
from gadgets.mrd.header import Header
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import TrajectorySourceOptions

TRAJECTORY_SOURCES: list[Callable[[Header, TrajectorySourceOptions, Journal], TrajectorySource | None]] = [table_source]
"""In order of preference. Each makes the source for one scan, or None if it is not asked for."""


def trajectory_sources(
    header: Header, options: TrajectorySourceOptions, journal: Journal
) -> dict[Role, TrajectorySource]:
    """For each role the first source that covers it, or else the attached trajectory."""
    made = (make(header, options, journal) for make in TRAJECTORY_SOURCES)
    sources = [*(source for source in made if source is not None), AttachedTrajectory()]
    return {role: next(source for source in sources if source.covers(role)) for role in Role}
