"""Hold back a scan's first beats until they show where its kz comes from and which unit its trajectory has."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from gadgets.ingest.beats import BeatReader, BlockBeat
from gadgets.ingest.roles import MOST_PROJECTIONS
from gadgets.ingest.slice_axis import TRAJECTORY, SliceAxis, ThirdColumn
from gadgets.ingest.trajectories.reach import Reach
from gadgets.ingest.trajectories.scaler import settles_scaling
from gadgets.mrd.header import SHORTFALL, Header
from nrmc_core.data.screening.bad_data import FEWEST_OPENING_BEATS
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

_MOST_BEATS_HELD = 64
"""A triggered scan is judged after this many beats at the latest. It is a judgement: about a minute of the scan."""
_RECHECK_GROWTH = 1.1
"""A continuous scan is judged again each time that it has grown by this factor.

Each check reads all that is held, so checks at fixed intervals would take quadratic time. This holds 10% more at most.
"""


class Opening(NamedTuple):
    """The beats that are held back, and what their imaging shows."""

    beats: list[BlockBeat]
    reach: Reach
    """How far their imaging trajectory reaches in k-space."""
    axis: SliceAxis | None
    """Where kz comes from, or None if they have no imaging readouts."""


def hold_back(
    beats: Iterator[BlockBeat], reader: BeatReader, header: Header, options: InputOptions, await_inav: bool
) -> tuple[Opening, Iterator[BlockBeat]]:
    """Read `beats` until kz and the trajectory's unit are settled. Return that opening, and the remaining beats.

    With `await_inav`, the opening also lasts until the first iNAV. If none comes, the result is the same as if none had
    been awaited. A continuous scan may work its way through k-space from one side, so it is held until it has come near
    every edge and has passed the centre.
    """
    held: list[BlockBeat] = []
    reach, column, axis = Reach(), ThirdColumn(), None
    next_check, was_settled = float(FEWEST_OPENING_BEATS), False
    for beat in beats:
        held.append(beat)
        if block := beat.imaging:
            reach.add(block.trajectory, block.lengths)
            column.add(block)
            space = int(block.head["encoding_space_ref"])
            axis = SliceAxis(column, reader.grids.imaging(block.head), header, space, options)
            if not reader.continuous:
                enough = len(held) >= FEWEST_OPENING_BEATS and (not await_inav or any(each.inav for each in held))
                if enough and axis.is_sure and settles_scaling(reach, axis.trajectory_grid, options):
                    break
            elif was_settled:  # One more, since the last may have only just reached the centre.
                break
            elif len(held) >= next_check:
                next_check, grid = _RECHECK_GROWTH * len(held), axis.trajectory_grid
                was_settled = axis.is_confirmed(column) and settles_scaling(reach, grid, options, 1 - SHORTFALL)
        if len(held) == _MOST_BEATS_HELD and not reader.continuous:
            break
    if await_inav and not reader.continuous and not any(beat.inav for beat in held):
        return hold_back(chain(held, beats), reader, header, options, await_inav=False)
    if axis and axis.source != TRAJECTORY:
        reach = _reach_in_plane(held, axis)
    return Opening(held, reach, axis), beats


def _reach_in_plane(beats: list[BlockBeat], axis: SliceAxis) -> Reach:
    """Measure the imaging trajectory again without its third column, which has turned out not to be kz."""
    reach = Reach()
    for block in (axis.without_false_kz(beat.imaging) for beat in beats if beat.imaging):
        reach.add(block.trajectory, block.lengths)
    return reach


def warn_of_unmarked_inav(held: list[BlockBeat], journal: Journal) -> None:
    """Warn if some readouts, but not all, have the same trajectory in every `held` beat, as an iNAV's would.

    It is meant for a triggered scan in which no iNAV was found, since an iNAV that nothing marks goes into the image.
    """
    trajectories = [
        {each.tobytes() for each in np.split(beat.imaging.trajectory, np.cumsum(beat.imaging.lengths)[:-1])}
        for beat in held
        if beat.imaging
    ]
    if len(trajectories) <= 2:
        return
    if MOST_PROJECTIONS < (count := len(set.intersection(*trajectories))) < min(map(len, trajectories)):
        journal.warn(
            Code.INAV_UNMARKED,
            f"The same {count} readouts come in every heartbeat, and are taken for imaging. If they are an iNAV, name "
            "what marks them with --set inav_marker=MARKER.",
        )
