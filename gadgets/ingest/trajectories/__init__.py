"""Find each readout's k-space trajectory, and convert it to cycles per mm.

To add a source of trajectories, subclass `TrajectorySource` and list a function that makes it in `TRAJECTORY_SOURCES`.
"""

from collections.abc import Callable

from gadgets.ingest.roles import Role
from gadgets.ingest.trajectories.source import AttachedTrajectory, TrajectorySource
from gadgets.ingest.trajectories.table import table_source
from gadgets.mrd.header import Header
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import TrajectorySourceOptions

TRAJECTORY_SOURCES: list[Callable[[Header, TrajectorySourceOptions, Journal], TrajectorySource | None]] = [table_source]
"""The makers of sources, in order of preference. Each returns None if the settings do not ask for its source."""


def trajectory_sources(
    header: Header, options: TrajectorySourceOptions, journal: Journal
) -> dict[Role, TrajectorySource]:
    """Return for each role the first source that covers it, or else the trajectory that the readouts carry."""
    made = (make(header, options, journal) for make in TRAJECTORY_SOURCES)
    sources = [*(source for source in made if source is not None), AttachedTrajectory()]
    return {role: next(source for source in sources if source.covers(role)) for role in Role}
