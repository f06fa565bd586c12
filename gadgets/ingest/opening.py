"""The first beats of a scan, which are held back until they show its kz and its units."""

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
_GROWTH = 1.1
"""A continuous scan is judged again when it has grown by this factor, since judging takes all of it in."""


class Opening(NamedTuple):
    """The beats that are held back, and what their imaging shows."""

    beats: list[BlockBeat]
    reach: Reach
    axis: SliceAxis | None
    """None without imaging."""


def hold_back(
    beats: Iterator[BlockBeat], reader: BeatReader, header: Header, options: InputOptions, await_inav: bool
) -> tuple[Opening, Iterator[BlockBeat]]:
    """The `reader`'s beats that it takes to settle kz and the units and to meet an iNAV, and the other beats.

    If no iNAV comes, the result is the same as if none had been awaited. A continuous scan may work its way through
    k-space, so it is held for as long as it takes to near every edge and to pass the centre.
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
                next_check, grid = _GROWTH * len(held), axis.trajectory_grid
                was_settled = axis.is_confirmed(column) and settles_scaling(reach, grid, options, 1 - SHORTFALL)
        if len(held) == _MOST_BEATS_HELD and not reader.continuous:
            break
    if await_inav and not reader.continuous and not any(beat.inav for beat in held):
        return hold_back(chain(held, beats), reader, header, options, await_inav=False)
    if axis and axis.source != TRAJECTORY:
        reach = Reach()
        for block in (axis.without_false_kz(beat.imaging) for beat in held if beat.imaging):
            reach.add(block.trajectory, block.lengths)
    return Opening(held, reach, axis), beats


def warn_of_unmarked_inav(held: list[BlockBeat], journal: Journal) -> None:
    """For a triggered scan in which no iNAV was found. One that no flag marks would go into the image."""
    paths = [
        {each.tobytes() for each in np.split(beat.imaging.trajectory, np.cumsum(beat.imaging.lengths)[:-1])}
        for beat in held
        if beat.imaging
    ]
    if len(paths) > 2 and MOST_PROJECTIONS < (count := len(set.intersection(*paths))) < min(map(len, paths)):
        journal.warn(
            Code.INAV_UNMARKED,
            f"The same {count} readouts come in every heartbeat, and are taken for imaging. If they are an iNAV, name "
            "what marks them with --set inav_marker=MARKER.",
        )
