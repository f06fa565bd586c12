"""Put readouts back in order of time, if a converter has saved them in another, such as that of their counters."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np

from gadgets.ingest.look_ahead import LookAhead
from gadgets.ingest.trajectories.table import is_matched_by_order
from gadgets.mrd.acquisition import DAY_MS, DUMMY, NAVIGATION, NOISE, Acquisition, CutOff
from nrmc_core.arrays import IntArray
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

_LONGEST_REPETITION_MS = 15.0
"""Readouts that follow each other so closely were acquired in turn. In a sorted file, a loop lies between them."""
_FEWEST_IN_TURN, _SHARE_IN_TURN = 16, 0.8
"""The readouts come as they were acquired if so many, and this share of them, came in turn. The first is about one
heartbeat, which is held anyway. The second lies above the 3 in 4 of a sorted scan with four echoes."""
_MOST_HELD = 4096
"""Otherwise so many imaging readouts must come without a step back in time. It is more than a file's inner loop has."""
_MOST_RESTARTS = 2
"""A clock may step back so often in a scan that is in order, as it does at midnight or at an appended measurement."""
_LEAST_DISTINCT = 0.9
"""Stamps can order the readouts only if this share of them differ. Those that start again in each heartbeat do not."""

_Stamp = tuple[int, bool, bool]
"""A readout's time stamp, whether it is imaging, and whether it is noise."""


def in_order_of_time(
    acquisitions: Iterable[Acquisition], options: InputOptions, journal: Journal
) -> Iterator[Acquisition]:
    """Yield the readouts as they come, unless their time stamps clearly show another order.

    The first are held until they are seen to come in turn. If the clock steps back before then, all are held.
    """
    stream = LookAhead(acquisitions)
    with suppress(CutOff):  # It comes again, after the readouts before it.
        # The rows of a table may follow the order in which the readouts were saved.
        if _steps_back_early(stream.peek(), options.tick_ms) and not is_matched_by_order(options):
            with suppress(CutOff):
                deque(stream.peek(), maxlen=0)
            if (order := _order_of_time(list(map(_stamp, stream.held)), options.tick_ms)) is not None:
                journal.infer("readout_order", "by the time stamps, and not as saved")
                stream.held = deque(map(list(stream.held).__getitem__, order.tolist()))
    stamps = []
    for readout in stream.replay():
        stamps.append(_stamp(readout))
        yield readout
    if _order_of_time(stamps, options.tick_ms) is not None:
        journal.warn(
            Code.READOUTS_OUT_OF_ORDER,
            "By their time stamps the readouts are not in order of time, and they were used as they came. The "
            "breathing cannot then be followed. Save them, and any trajectory_file, in the order of acquisition.",
        )


def _stamp(readout: Acquisition) -> _Stamp:
    is_imaging = not readout.has_flag(NOISE | NAVIGATION | DUMMY)
    return int(readout.head["acquisition_time_stamp"]), is_imaging, readout.has_flag(NOISE)


def _steps_back_early(readouts: Iterable[Acquisition], tick_ms: float) -> bool:
    """Only the imaging counts, since noise and navigators may have a clock of their own."""
    stamps = (stamp for stamp, is_imaging, _ in map(_stamp, readouts) if is_imaging)
    in_turn = 0
    for count, (earlier, later) in enumerate(pairwise(islice(stamps, _MOST_HELD)), start=1):
        if later < earlier:
            return True
        in_turn += (later - earlier) * tick_ms <= _LONGEST_REPETITION_MS
        if in_turn >= max(_FEWEST_IN_TURN, _SHARE_IN_TURN * count):
            break
    return False


def _order_of_time(readouts: list[_Stamp], tick_ms: float) -> IntArray | None:
    """Return the rows [readout] in order of time, with the noise first. None if the stamps show no other order."""
    stamps, is_imaging, is_noise = np.array(readouts, np.int64).reshape(-1, 3).T
    excited, day = stamps[is_noise == 0], DAY_MS / tick_ms
    restarts = np.count_nonzero(np.diff(stamps[is_imaging == 1]) < 0)
    if restarts <= _MOST_RESTARTS or len(np.unique(excited)) < _LEAST_DISTINCT * len(excited):
        return None
    is_past_midnight = stamps < excited.max() - day / 2
    return np.argsort(np.where(is_noise, -1, stamps + day * is_past_midnight), kind="stable")
